"""The lookahead's beam search over the next decisions of all loops.

A plan of d decisions concerns the d loops that are due first, at most. The others' bookings stay as they
are, so the search's work does not grow with their number.
"""

from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import entry, inline, no_inline
from stmpc_gym._kernel.controller.calendar import book, is_free
from stmpc_gym._kernel.controller.costs import loss_cost, usual_advantages
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.pointers import Array, Pointer, Record, at, int64, no_vectorize, record, shift, view
from stmpc_gym._kernel.random import derive
from stmpc_gym._kernel.schedulers.forecast import (
    Seen,
    age_of,
    countdown_of,
    expect,
    new_scratch,
    queue_up,
    rate_change,
    read,
)
from stmpc_gym._support.types import FloatArray, IntArray

# A plan extends its parent by giving the loop at `place` the `slot`. Plans with one calendar have one `key`.
PLAN = np.dtype(
    [("cost", "f8"), ("key", "i8"), *((name, "i4") for name in ("first", "parent", "place", "slot"))]
)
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
    hashed: Array  # (_BUCKETS,) whether a child's key has ended in these bits
    expected: Array  # (places, actions) the advantages of each loop's coming decision
    later: Array  # (places, actions) what its level of noise adds to those of later ones
    risks: Array  # (places, 2) the chance that the sample of its coming decision, or of a later one, is lost
    retries: Array  # (places, 2, actions) what each wait then adds to the lossless advantage
    arrivals: Array  # (places, actions) and what it adds if the sample arrives
    ready: Array  # (places,) whether those rows have been worked out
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
    work = Workspace(
        places=places,
        width=width,
        queue=np.empty(places, np.int64),
        countdowns=np.empty(places, np.int64),
        slots=np.empty((2, width, places), np.int64),
        plans=np.empty((2, width), PLAN),
        hashed=np.empty(_BUCKETS, np.int8),
        expected=np.empty((places, network["actions"])),
        later=np.zeros((places, network["actions"])),
        risks=np.zeros((places, 2)),
        retries=np.zeros((places, 2, network["actions"])),
        arrivals=np.zeros((places, network["actions"])),
        ready=np.empty(places, np.int64),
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
        for _ in range(depth):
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
                chosen = record(beam, child)
                old = at(work.slots, ((1 - side) * width + chosen.parent) * places)
                new = at(work.slots, (side * width + child) * places)
                for place in range(places):
                    no_vectorize()
                    new[place] = old[place]
                new[chosen.place] = chosen.slot
                agreed &= chosen.first == out[row]
            if agreed:
                break


@inline
def _start(model: Model, terms: Terms, work: Workspace, seen: Seen) -> None:
    network = model.network
    queue_up(network, seen, work.places, work.queue, work.countdowns, work.fixed_load)
    for cell in range(terms.cells):
        work.fixed_calendar[cell] = 0
    for loop in range(network.loops if terms.cells else 0):
        _reserve(model, terms, seen, work.fixed_calendar, loop, countdown_of(network, seen, loop), int64(1))
    for place in range(work.places):
        work.slots[place], work.ready[place] = work.countdowns[place], 0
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
        return _insert(work, beam, kept, old.cost, old.key, (first, int64(parent), place, now))
    _price_waits(model, terms, work, seen, slots, place)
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
            kept = _insert(work, beam, kept, cost, key, (start, int64(parent), place, now + wait))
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
def _price_waits(model: Model, terms: Terms, work: Workspace, seen: Seen, slots: Pointer, place: int) -> None:
    """What each wait adds to the plan, with the slots that it leaves idle; infinity if its slot is full."""
    network, loop, now = model.network, record(model.loops, work.queue[place]), slots[place]
    advantages, later = at(work.expected, place * network.actions), at(work.later, place * network.actions)
    if not work.ready[place]:
        _prepare(model, terms, work, seen, place)
    left = seen.left - now
    load, costs, channels, price = work.load, work.costs, network.channels, terms.price
    is_later = now != work.countdowns[place]
    if is_later:
        advantages = usual_advantages(model, loop, left)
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
    for action in range(network.actions if is_later and seen.has_levels else 0):
        work.costs[action] += later[action] * min(left / model.waits[action], 1.0)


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
    actions, index = model.network.actions, work.queue[place]
    expect(model, seen, index, work.countdowns[place], at(work.expected, place * actions), work.scratch)
    work.ready[place] = 1
    if terms.ages:
        _prepare_retries(model, terms, work, seen, place)
    if seen.has_levels:
        loop, level = record(model.loops, index), seen.levels[index]
        noisy, change = at(model.numbers, loop.noisy), rate_change(model, loop, level)
        for action in range(actions):
            own = noisy[action] < np.inf
            work.later[place * actions + action] = (
                (level - 1) * noisy[action] - model.waits[action] * change if own else 0.0
            )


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
    new.first, new.parent, new.place, new.slot = move
    return kept
