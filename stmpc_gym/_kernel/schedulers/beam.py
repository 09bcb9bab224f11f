"""The lookahead's beam search over the next decisions of all loops.

A plan of d decisions concerns the d loops that are due first, at most. The others' bookings stay as they
are, so the search's work does not grow with their number.
"""

from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import entry, inline, no_inline
from stmpc_gym._kernel.controller.calendar import book, is_free
from stmpc_gym._kernel.controller.costs import advantages as advantage_table
from stmpc_gym._kernel.controller.costs import loss_cost, usual_advantages
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.pointers import Array, Pointer, Record, at, int64, no_vectorize, record, shift, view
from stmpc_gym._kernel.random import derive
from stmpc_gym._kernel.schedulers.forecast import (
    Seen,
    age_of,
    countdown_of,
    expect,
    expected_moment,
    new_scratch,
    next_moment,
    queue_up,
    rate_change,
    read,
    weigh,
)
from stmpc_gym._support.types import FloatArray, IntArray

# A plan extends its parent by giving the loop at `place` the `action`. Equal calendars have one `key`.
PLAN = np.dtype(
    [("cost", "f8"), ("key", "i8"), *((name, "i4") for name in ("first", "parent", "place", "action"))]
)
# A forecast is of one loop at one planned decision. It follows from that at the loop's decision before.
FORECAST = np.dtype([(name, "i4") for name in ("before", "action", "ready")])
_MOST_STATES = 8  # of a loop whose state is followed through a plan. A decision takes n^3 multiplications
_BUCKETS = 1024  # a filter that spares most searches for a plan's twin, and so a sixth of the time
_ALWAYS_KEPT = 12  # plans, however far they lie behind the best


class Terms(NamedTuple):
    price: float  # of an idle transmission
    charge: float  # per transmission by which a slot is fuller than usual
    usual_load: Array  # (longest wait + 1,) how full a slot usually is, that far ahead
    margin: float  # a plan that costs this much more than the best is given up
    cells: int  # of the calendar; 0 where the reservation rule masks just the full slots
    premiums: Array  # (premium_cycle,) Advantage.premiums of all channels, summed up to each slot
    premium_cycle: int
    ages: int  # that the last two cover; 0 where no loop has independent or bursty loss
    by_action: Array  # (loops, 3, actions) the chances and the shift of RetryCosts
    by_age: Array  # (loops, 2, ages) its costs of a loss and of staleness


class Workspace(NamedTuple):
    """Parents and children take turns on the two sides. Slots are counted from now."""

    places: int
    width: int
    queue: Array  # (places,) the loops that are due first
    countdowns: Array  # (places,)
    slots: Array  # (2, width, places) each plan's next transmissions
    plans: Array  # (2, width) PLAN, cheapest first
    forecast_of: Array  # (2, width, places) each plan's forecast for the loops' next decisions
    forecasts: Array  # (places + depth * width,) FORECAST, the coming decisions first
    moments: Array  # (forecasts, _MOST_STATES ** 2) the expectation of x x'
    expected: Array  # (forecasts, actions) the advantages
    hashed: Array  # (_BUCKETS,) whether a child's key has ended in these bits
    rate_changes: Array  # (places,) what its level of noise adds to each loop's cost per slot
    risks: Array  # (places, 2) the chance that the sample of its coming decision, or of a later one, is lost
    retries: Array  # (places, 2, actions) what each wait then adds to the lossless advantage
    arrivals: Array  # (places, actions) and what it adds if the sample arrives
    costs: Array  # (actions,) of one parent's children
    hopeful: Array  # (actions,) the actions of those that may enter the beam
    fixed_load: Array  # (2 longest wait + 2,) transmissions per slot of the loops outside the queue
    load: Array  # (longest wait + 1,) of all other loops, from the planned decision on
    fixed_calendar: Array  # (cells,) the same two as reservations
    calendar: Array
    scratch: Array


def plan(
    model: Model, terms: Terms, observations: Array, levels: FloatArray, masks: Array, depth: int, width: int
) -> IntArray:
    """The first action of the plan with the least sum of advantages, for each observation."""
    network = model.network
    places, span = min(depth, int(network["loops"])), network["longest_wait"] + 1
    forecasts = places + depth * width
    work = Workspace(
        places=places,
        width=width,
        queue=np.empty(places, np.int64),
        countdowns=np.empty(places, np.int64),
        slots=np.empty((2, width, places), np.int64),
        plans=np.empty((2, width), PLAN),
        hashed=np.empty(_BUCKETS, np.int8),
        forecast_of=np.empty((2, width, places), np.int64),
        forecasts=np.empty(forecasts, FORECAST),
        moments=np.empty((forecasts, _MOST_STATES**2)),
        expected=np.empty((forecasts, network["actions"])),
        rate_changes=np.zeros(places),
        risks=np.zeros((places, 2)),
        retries=np.zeros((places, 2, network["actions"])),
        arrivals=np.zeros((places, network["actions"])),
        costs=np.empty(network["actions"]),
        hopeful=np.empty(network["actions"], np.int64),
        fixed_load=np.zeros(2 * span, np.int64),
        load=np.empty(span, np.int64),
        fixed_calendar=np.empty(terms.cells, np.int64),
        calendar=np.empty(terms.cells, np.int64),
        scratch=new_scratch(model),
    )
    actions = masks.argmax(axis=1)
    _search((model[:], terms[:], work[:]), observations, levels, masks.view(np.int8), depth, actions)
    return actions


@entry
def _search(arrays: tuple, observations: Array, levels: Array, masks: Array, depth: int, out: Array) -> None:
    model, terms = view(Model, arrays[0], None), view(Terms, arrays[1], None)
    work = view(Workspace, arrays[2], None)
    places, width = work.places, work.width
    for row in range(len(out)):
        seen = read(model.network, observations, levels, row)
        mask, side, parents = at(masks, row * masks.shape[1]), int64(0), 1
        _start(model, terms, work, seen)
        for level in range(depth):
            children, beam = int64(0), at(work.plans, (1 - side) * width)
            for bucket in range(_BUCKETS):
                work.hashed[bucket] = 0
            for parent in range(parents):
                children = _extend(model, terms, work, seen, mask, side, parent, children)
            if children == 0 or record(beam, 0).first < 0:  # nothing is left to decide
                break
            while (
                children > _ALWAYS_KEPT
                and record(beam, children - 1).cost > record(beam, 0).cost + terms.margin
            ):
                children -= 1
            side, parents, agreed = 1 - side, children, True
            out[row] = record(beam, 0).first
            for child in range(children):
                _adopt(model, work, record(beam, child), side, child, places + level * width + child)
                agreed &= record(beam, child).first == out[row]
            if agreed:
                break


@inline
def _adopt(model: Model, work: Workspace, plan: Record, side: int, child: int, forecast: int) -> None:
    """Give a plan that is kept its parent's slots and forecasts, with its own decision in them."""
    old = ((1 - side) * work.width + plan.parent) * work.places
    new = (side * work.width + child) * work.places
    for place in range(work.places):
        no_vectorize()
        work.slots[new + place] = work.slots[old + place]
        work.forecast_of[new + place] = work.forecast_of[old + place]
    if plan.action >= 0:
        own = record(work.forecasts, forecast)
        own.before, own.action, own.ready = work.forecast_of[old + plan.place], plan.action, 0
        work.slots[new + plan.place] += model.waits[plan.action]
        work.forecast_of[new + plan.place] = forecast


@inline
def _start(model: Model, terms: Terms, work: Workspace, seen: Seen) -> None:
    network = model.network
    queue_up(network, seen, work.places, work.queue, work.countdowns, work.fixed_load)
    for cell in range(terms.cells):
        work.fixed_calendar[cell] = 0
    for loop in range(network.loops if terms.cells else 0):
        _reserve(model, terms, seen, work.fixed_calendar, loop, countdown_of(network, seen, loop), int64(1))
    for place in range(work.places):
        work.slots[place] = work.countdowns[place]
        work.forecast_of[place] = place
        record(work.forecasts, place).ready = 0
        work.fixed_load[work.countdowns[place]] -= 1
        _reserve(
            model, terms, seen, work.fixed_calendar, work.queue[place], work.countdowns[place], int64(-1)
        )
    root = record(work.plans, 0)
    root.cost, root.key, root.first = 0.0, 0, -1


@inline
def _extend(
    model: Model, terms: Terms, work: Workspace, seen: Seen, mask: Pointer, side: int, parent: int, kept: int
) -> int:
    """Offer the beam each way in which the parent's next decision can go. Returns the beam's size."""
    network, old = model.network, record(work.plans, side * work.width + parent)
    beam = at(work.plans, (1 - side) * work.width)
    slots = at(work.slots, (side * work.width + parent) * work.places)
    place = 0 if old.first < 0 else _earliest(work, slots)
    loop, now, first = work.queue[place], slots[place], int64(old.first)
    if now >= seen.left:  # the plan is complete
        return _insert(work, beam, kept, old.cost, old.key, (first, int64(parent), place, int64(-1)))
    forecast = work.forecast_of[(side * work.width + parent) * work.places + place]
    _price_waits(model, terms, work, seen, slots, place, forecast)
    if first < 0:
        for action in range(network.actions):
            work.costs[action] = work.costs[action] if mask[action] else np.inf
    elif terms.cells:
        _heed_reservations(model, terms, work, seen, slots, place)
    salt = np.int64(derive(np.uint64(0), loop) >> np.uint64(24))
    ceiling, before, hopeful = _ceiling(terms, work, beam, kept), old.cost, 0
    for action in range(network.actions):  # without a branch, which would be mispredicted
        work.hopeful[hopeful] = action
        hopeful += before + work.costs[action] < ceiling
    for number in range(hopeful):
        action = work.hopeful[number]
        cost = before + work.costs[action]
        if cost < ceiling:
            wait = model.waits[action]
            key, start = old.key + salt * wait, action if first < 0 else first
            kept = _insert(work, beam, kept, cost, key, (start, int64(parent), place, action))
            ceiling = _ceiling(terms, work, beam, kept)
    return kept


@inline
def _ceiling(terms: Terms, work: Workspace, beam: Pointer, kept: int) -> float:
    """What a plan must cost less than to enter the beam."""
    ceiling = record(beam, kept - 1).cost if kept == work.width else np.inf
    if kept >= _ALWAYS_KEPT:
        ceiling = min(ceiling, max(record(beam, 0).cost + terms.margin, record(beam, _ALWAYS_KEPT - 1).cost))
    return ceiling


@inline
def _price_waits(
    model: Model, terms: Terms, work: Workspace, seen: Seen, slots: Pointer, place: int, forecast: int
) -> None:
    """What each wait adds to the plan, with the slots that it leaves idle; infinity if its slot is full."""
    network, loop, now = model.network, record(model.loops, work.queue[place]), slots[place]
    left = seen.left - now
    is_later = forecast >= work.places
    if not record(work.forecasts, forecast).ready:
        if is_later:
            _foresee(model, work, seen, place, forecast, left)
        else:
            _prepare(model, terms, work, seen, place)
        record(work.forecasts, forecast).ready = 1
    advantages = at(work.expected, forecast * network.actions)
    load, costs, channels, price = work.load, work.costs, network.channels, terms.price
    to_next = _count_load(network.longest_wait, work, slots, now)
    passing = price * _idle(to_next, left, channels, load[to_next])  # for a wait beyond the next booked slot
    for action in range(network.actions):
        no_vectorize()
        costs[action] = advantages[action] + passing + _FULL[int64(load[model.waits[action]] >= channels)]
    if terms.ages:
        _heed_loss(model, terms, work, place, left, is_later, advantages)
    action = 0
    while action < network.actions and model.waits[action] <= to_next:
        costs[action] += (
            price * _idle(model.waits[action], left, channels, load[model.waits[action]] + 1) - passing
        )
        action += 1
    for action in range(network.actions if terms.charge else 0):
        wait = model.waits[action]
        costs[action] += terms.charge * (load[wait] - terms.usual_load[wait]) if wait < left else 0.0
    if network.delivers:
        _heed_slots(model, terms, loop, costs, left, to_next, is_later)


@no_inline
def _heed_slots(
    model: Model, terms: Terms, loop: Record, costs: Pointer, left: int, to_next: int, is_later: bool
) -> None:
    """Add the chance of a loss, and the premiums of the slots that pass, which their users get back."""
    slot, cycle = model.network.horizon - left, terms.premium_cycle
    for action in range(model.network.actions):
        wait = model.waits[action]
        costs[action] += (
            terms.premiums[(slot + min(wait, to_next, left - 1)) % cycle] - terms.premiums[slot % cycle]
        )
        costs[action] += loss_cost(model, loop, int64(0), left, wait) if is_later else 0.0


_FULL = np.array([0.0, np.inf])  # looked up, where a branch would be mispredicted


@inline
def _idle(slots: int, left: int, channels: int, booked: int) -> int:
    """The unused transmissions in the next slots, of which the last has `booked` ones."""
    return min(slots, left - 1) * channels - (booked if 0 < slots < left else 0)


@no_inline
def _prepare(model: Model, terms: Terms, work: Workspace, seen: Seen, place: int) -> None:
    """Work out the forecast of a loop's coming decision."""
    actions, index = model.network.actions, work.queue[place]
    loop = record(model.loops, index)
    expect(model, seen, index, work.countdowns[place], at(work.expected, place * actions), work.scratch)
    moment = expected_moment(model, work.scratch)
    for i in range(loop.states * loop.states if loop.states <= _MOST_STATES else 0):
        work.moments[place * _MOST_STATES**2 + i] = moment[i]
    if terms.ages:
        _prepare_retries(model, terms, work, seen, place)
    if seen.has_levels:
        work.rate_changes[place] = rate_change(model, loop, seen.levels[index])


@no_inline
def _foresee(model: Model, work: Workspace, seen: Seen, place: int, forecast: int, left: int) -> None:
    """Work out the forecast of a later decision. That of a large plant is for a typical sample."""
    actions, index = model.network.actions, work.queue[place]
    loop, own = record(model.loops, index), record(work.forecasts, forecast)
    level = seen.levels[index] if seen.has_levels else 1.0
    out = at(work.expected, forecast * actions)
    if loop.states <= _MOST_STATES:
        before = at(work.moments, own.before * _MOST_STATES**2)
        moment = at(work.moments, forecast * _MOST_STATES**2)
        next_moment(loop.states, model, loop, int64(own.action), level, before, work.scratch, moment)
        weigh(loop.states, model, advantage_table(model, loop, int64(0), left), moment, level, out)
    else:
        usual, noisy = usual_advantages(model, loop, left), at(model.numbers, loop.noisy)
        for action in range(actions):
            share = min(left / model.waits[action], 1.0)
            out[action] = (
                usual[action] + share * (level - 1) * noisy[action] if usual[action] < np.inf else np.inf
            )
    for action in range(actions):
        out[action] -= min(model.waits[action], left) * work.rate_changes[place]


@no_inline
def _prepare_retries(model: Model, terms: Terms, work: Workspace, seen: Seen, place: int) -> None:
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


@no_inline
def _heed_loss(
    model: Model, terms: Terms, work: Workspace, place: int, left: int, is_later: bool, advantages: Pointer
) -> None:
    """A planned wait holds if the sample arrives. If it is lost, the loop takes its best free wait."""
    actions, costs = model.network.actions, work.costs
    risk, retries = work.risks[2 * place + is_later], at(work.retries, (2 * place + is_later) * actions)
    arrivals, retry = at(work.arrivals, place * actions), np.inf
    for action in range(actions):
        if costs[action] < np.inf:
            retry = min(retry, advantages[action] + retries[action])
    for action in range(actions):
        if costs[action] < np.inf:
            fade = min(max(left - model.waits[action], 0) / model.network.longest_wait, 1.0)
            if risk == 1.0:
                costs[action] += fade * retries[action]
            else:
                costs[action] += fade * ((1 - risk) * arrivals[action] + risk * (retry - advantages[action]))


@inline
def _earliest(work: Workspace, slots: Pointer) -> int:
    """The place of the loop that decides next: of those due first, the one of lowest index."""
    best = 1 << 62
    for place in range(work.places):
        no_vectorize()
        best = min(best, (slots[place] << 32) + (work.queue[place] << 16) + place)
    return best & 0xFFFF


@inline
def _count_load(longest: int, work: Workspace, slots: Pointer, now: int) -> int:
    """Count the other loops' transmissions per slot from the decision on. Returns the wait to the first."""
    load, fixed = work.load, at(work.fixed_load, min(now, longest + 1))
    for wait in range(longest + 1):
        no_vectorize()
        load[wait] = fixed[wait]
    for place in range(work.places):
        no_vectorize()
        load[min(max(slots[place] - now, 0), longest)] += 1
    load[0] -= 1
    first = 0
    while first < longest and load[first] == 0:
        first += 1
    return first


@no_inline
def _heed_reservations(
    model: Model, terms: Terms, work: Workspace, seen: Seen, slots: Pointer, place: int
) -> None:
    network, loop = model.network, record(model.loops, work.queue[place])
    for cell in range(terms.cells):
        work.calendar[cell] = work.fixed_calendar[cell]
    for other in range(work.places):
        _reserve(model, terms, seen, work.calendar, work.queue[other], slots[other], int64(other != place))
    for action in range(network.actions):
        phase = (slots[place] + model.waits[action]) % loop.cycle
        work.costs[action] += _FULL[int64(not is_free(network, work.calendar, loop, phase))]


@no_inline
def _reserve(
    model: Model, terms: Terms, seen: Seen, calendar: Pointer, loop: int, slot: int, change: int
) -> None:
    """Book or release a loop's reservations. At slot 0, a loop that is yet to decide has none."""
    if terms.cells and (slot > 0 or seen.remaining < 1):
        own = record(model.loops, loop)
        book(model.network, calendar, own, slot % own.cycle, change)


@inline
def _insert(work: Workspace, beam: Pointer, kept: int, cost: float, key: int, move: tuple) -> int:
    """Put a plan into the sorted beam, over its twin or the costliest plan. Returns the beam's size."""
    rank, bucket = kept, key & (_BUCKETS - 1)
    if work.hashed[bucket]:  # otherwise no twin has come by
        rank = 0
        while rank < kept and record(beam, rank).key != key:
            rank += 1
    work.hashed[bucket] = 1
    if rank == kept and kept < work.width:
        kept += 1
    else:
        rank = min(rank, kept - 1)
        if record(beam, rank).cost <= cost:
            return kept
    while rank > 0 and record(beam, rank - 1).cost > cost:
        shift(beam, rank)
        rank -= 1
    new = record(beam, rank)
    new.cost, new.key = cost, key
    new.first, new.parent, new.place, new.action = move
    return kept
