"""What each wait of a planned decision costs at least, whatever the other loops have booked.

Many plans share a decision of a loop, and most waits are too costly for any of them. So a decision is
forecast once, and offers its waits cheapest first, as far as some plan asks for them.
"""

from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.costs import advantages as advantage_table
from stmpc_gym._kernel.controller.costs import loss_cost, usual_advantages
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.pointers import Array, Record, at, int64, no_vectorize, record
from stmpc_gym._kernel.schedulers.forecast import (
    Seen,
    age_of,
    expect,
    expected_moment,
    new_scratch,
    next_moment,
    rate_change,
    weigh,
)

# A decision of the loop at `place` follows its decision `before` by the `action`. So many offers are
# `ranked`, or -1 until it is forecast. If its sample is lost, the retry costs at least `least_retry`.
DECISION = np.dtype(
    [("least_retry", "f8"), *((name, "i4") for name in ("place", "before", "action", "ranked"))]
)
OFFER = np.dtype([("cost", "f8"), ("action", "i4"), ("wait", "i4")])
_MOST_STATES = 8  # of a loop whose state is followed through a plan. A decision takes n^3 multiplications


class Terms(NamedTuple):
    price: float  # of an idle transmission
    charge: float  # per transmission by which a slot is fuller than usual
    usual_load: Array  # (longest wait + 1,) how full a slot usually is, that far ahead
    margin: float  # a plan that costs this much more than the best is given up
    cells: int  # of the calendar; 0 where the reservation rule masks just the full slots
    premiums: Array  # (premium_cycle,) Advantage.premiums of all channels, summed up to each slot; least 0
    premium_cycle: int
    ages: int  # that the last two cover; 0 where no loop has independent or bursty loss
    by_action: Array  # (loops, 3, actions) the chances and the shift of RetryCosts
    by_age: Array  # (loops, 2, ages) its costs of a loss and of staleness


class Offers(NamedTuple):
    """The planned decisions, with the loops' coming ones first. Slots are counted from now."""

    places: int
    queue: Array  # (places,) the loops that are due first, by their index
    countdowns: Array  # (places,)
    decisions: Array  # (decisions,) DECISION
    followers: Array  # (decisions, actions) the decision that each action leads to, or 0 if none is planned
    ranked: Array  # (decisions, actions + 1) OFFER, cheapest first. One of infinite cost ends them
    unranked: Array  # (decisions, actions) the costs of the other waits
    retry_costs: Array  # (decisions, actions) of each wait as the retry after a loss
    retry_chances: Array  # (decisions, actions) how much of the retry's cost each wait is charged
    moments: Array  # (decisions, _MOST_STATES ** 2) the expectation of x x'
    rate_changes: Array  # (places,) what its level of noise adds to each loop's cost per slot
    risks: Array  # (places, 2) the chance that the sample of its coming decision, or of a later one, is lost
    retries: Array  # (places, 2, actions) what each wait then adds to the lossless advantage
    arrivals: Array  # (places, actions) and what it adds if the sample arrives
    scratch: Array


def new_offers(model: Model, places: int, decisions: int) -> Offers:
    actions = int(model.network["actions"])
    return Offers(
        places=places,
        queue=np.empty(places, np.int64),
        countdowns=np.empty(places, np.int64),
        decisions=np.empty(decisions, DECISION),
        followers=np.empty((decisions, actions), np.int32),
        ranked=np.empty((decisions, actions + 1), OFFER),
        unranked=np.empty((decisions, actions)),
        retry_costs=np.empty((decisions, actions)),
        retry_chances=np.empty((decisions, actions)),
        moments=np.empty((decisions, _MOST_STATES**2)),
        rate_changes=np.zeros(places),
        risks=np.zeros((places, 2)),
        retries=np.zeros((places, 2, actions)),
        arrivals=np.zeros((places, actions)),
        scratch=new_scratch(model),
    )


@inline
def offer(model: Model, work: Offers, decision: int, rank: int) -> Record:
    """The wait of this rank. The ranks before it must have been asked for."""
    actions, own = model.network.actions, record(work.decisions, decision)
    ranked = record(work.ranked, decision * (actions + 1) + rank)
    if rank == own.ranked:
        costs, best, least = at(work.unranked, decision * actions), 0, np.inf
        for action in range(actions):
            no_vectorize()
            cost = costs[action]
            best, least = (action if cost < least else best), cost if cost < least else least
        ranked.cost, ranked.action, ranked.wait = least, best, model.waits[best]
        costs[best] = np.inf
        own.ranked += 1
    return ranked


@no_inline
def forecast(model: Model, terms: Terms, work: Offers, seen: Seen, decision: int, left: int) -> None:
    """Work out the offers of a decision that falls `left` slots before the horizon."""
    network, own = model.network, record(work.decisions, decision)
    place, is_later = int64(own.place), decision >= work.places
    loop, costs = record(model.loops, work.queue[place]), at(work.unranked, decision * network.actions)
    if is_later:
        _foresee(model, work, seen, decision, left)
    else:
        _prepare(model, terms, work, seen, place)
    if terms.ages:
        _heed_loss(model, terms, work, decision, left)
    for action in range(network.actions):
        no_vectorize()
        wait = model.waits[action]
        work.followers[decision * network.actions + action] = 0
        if wait < left:
            costs[action] -= terms.charge * terms.usual_load[wait]
        if network.delivers:
            costs[action] -= terms.premiums[(network.horizon - left) % terms.premium_cycle]
            costs[action] += loss_cost(model, loop, int64(0), left, wait) if is_later else 0.0
    own.ranked = 0


@inline
def _prepare(model: Model, terms: Terms, work: Offers, seen: Seen, place: int) -> None:
    """Work out the advantages of a loop's coming decision."""
    actions, index = model.network.actions, work.queue[place]
    loop = record(model.loops, index)
    expect(model, seen, index, work.countdowns[place], at(work.unranked, place * actions), work.scratch)
    moment = expected_moment(model, work.scratch)
    for i in range(loop.states * loop.states if loop.states <= _MOST_STATES else 0):
        no_vectorize()
        work.moments[place * _MOST_STATES**2 + i] = moment[i]
    if terms.ages:
        _prepare_retries(model, terms, work, seen, place)
    if seen.has_levels:
        work.rate_changes[place] = rate_change(model, loop, seen.levels[index])


@inline
def _foresee(model: Model, work: Offers, seen: Seen, decision: int, left: int) -> None:
    """Work out the advantages of a later decision. Those of a large plant are for a typical sample."""
    own = record(work.decisions, decision)
    actions, index = model.network.actions, work.queue[own.place]
    loop, out = record(model.loops, index), at(work.unranked, decision * actions)
    level = seen.levels[index] if seen.has_levels else 1.0
    if loop.states <= _MOST_STATES:
        before = at(work.moments, own.before * _MOST_STATES**2)
        moment = at(work.moments, decision * _MOST_STATES**2)
        next_moment(loop.states, model, loop, int64(own.action), level, before, work.scratch, moment)
        weigh(loop.states, model, advantage_table(model, loop, int64(0), left), moment, level, out)
    else:
        usual, noisy = usual_advantages(model, loop, left), at(model.numbers, loop.noisy)
        for action in range(actions):
            no_vectorize()
            share = min(left / model.waits[action], 1.0)
            out[action] = (
                usual[action] + share * (level - 1) * noisy[action] if usual[action] < np.inf else np.inf
            )
    for action in range(actions):
        no_vectorize()
        out[action] -= min(model.waits[action], left) * work.rate_changes[own.place]


@no_inline
def _prepare_retries(model: Model, terms: Terms, work: Offers, seen: Seen, place: int) -> None:
    """A later decision is taken to follow the loop's best wait."""
    network, index, countdown = model.network, work.queue[place], work.countdowns[place]
    actions, longest = network.actions, network.longest_wait
    chances = at(terms.by_action, 3 * index * actions)
    after_loss, shift = at(chances, actions), at(chances, 2 * actions)
    lost, stale = at(terms.by_age, 2 * index * terms.ages), at(terms.by_age, (2 * index + 1) * terms.ages)
    usual = usual_advantages(model, record(model.loops, index), seen.left)
    arrivals, age = at(work.arrivals, place * actions), age_of(network, seen, index) + countdown
    best, last = 0, 0
    for action in range(actions):
        wait = model.waits[action]
        arrivals[action] = shift[action] + chances[action] * lost[wait]
        best = action if usual[action] + arrivals[action] < usual[best] + arrivals[best] else best
        last = action if wait <= age and usual[action] < np.inf else last
    work.risks[2 * place + 1] = chances[best]
    if countdown:
        work.risks[2 * place] = chances[last] if age <= longest else after_loss[best]
    else:  # its sample has come or not
        work.risks[2 * place] = 1.0 if age else 0.0
    for later in range(2):
        old = min(model.waits[best] if later else age, terms.ages - 1 - longest)
        retries = at(work.retries, (2 * place + later) * actions)
        for action in range(actions):
            wait = model.waits[action]
            retries[action] = shift[action] + after_loss[action] * lost[old + wait] - lost[old]
            if later or countdown:  # otherwise the age is in its advantage already
                retries[action] += max(stale[old + wait] - stale[old] - stale[wait], 0.0)


@inline
def _heed_loss(model: Model, terms: Terms, work: Offers, decision: int, left: int) -> None:
    """A planned wait holds if the sample arrives. If it is lost, the loop takes its best free wait.

    Here all waits count as free. The plan adds what it costs if the best one is not.
    """
    actions, own = model.network.actions, record(work.decisions, decision)
    turn = 2 * own.place + (decision >= work.places)
    risk, retries = work.risks[turn], at(work.retries, turn * actions)
    costs, arrivals = at(work.unranked, decision * actions), at(work.arrivals, own.place * actions)
    as_retries, chances = at(work.retry_costs, decision * actions), at(work.retry_chances, decision * actions)
    own.least_retry = np.inf
    for action in range(actions):
        no_vectorize()
        as_retries[action] = costs[action] + retries[action] if costs[action] < np.inf else np.inf
        own.least_retry = min(own.least_retry, as_retries[action])
    for action in range(actions):
        no_vectorize()
        fade = min(max(left - model.waits[action], 0) / model.network.longest_wait, 1.0)
        if costs[action] < np.inf and risk == 1.0:  # this decision is the retry
            chances[action] = 0.0
            costs[action] += fade * retries[action]
        elif costs[action] < np.inf:
            chances[action] = fade * risk
            costs[action] += fade * ((1 - risk) * arrivals[action] + risk * (own.least_retry - costs[action]))
