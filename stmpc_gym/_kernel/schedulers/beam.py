"""The lookahead's beam search over the next decisions of all loops.

A plan of d decisions concerns the d loops that are due first, at most. The others' bookings stay as they
are, so the search's work does not grow with their number.
"""

from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import entry, inline, no_inline
from stmpc_gym._kernel.controller.calendar import book, is_free
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.pointers import Array, Pointer, Record, at, int64, no_vectorize, record, shift, view
from stmpc_gym._kernel.random import derive
from stmpc_gym._kernel.schedulers.forecast import Seen, countdown_of, queue_up, read
from stmpc_gym._kernel.schedulers.offers import Offers, Terms, forecast, new_offers, offer
from stmpc_gym._support.types import FloatArray, IntArray

# A plan extends its parent by an `action` at the parent's next decision. Equal calendars have one `key`.
PLAN = np.dtype([("cost", "f8"), ("key", "i8"), ("first", "i4"), ("parent", "i2"), ("action", "i2")])
_BUCKETS = 1024  # a filter that spares most searches for a plan's twin, and so a sixth of the time
_ALWAYS_KEPT = 12  # plans, however far they lie behind the best
_BITS = 20  # of a booking's place, and of its decision
_FIELD = (1 << _BITS) - 1
_FULL = np.array([0.0, np.inf])  # looked up, where a branch would be mispredicted


class Beam(NamedTuple):
    """Parents and children take turns on the two sides. Slots are counted from now."""

    width: int
    plans: Array  # (2, width) PLAN, cheapest first
    bookings: Array  # (2, width, places) each plan's next transmissions, in their order; see `_booking`
    hashed: Array  # (_BUCKETS,) whether a child's key has ended in these bits
    hopeful: Array  # (actions,) the ranks of one parent's offers that may enter the beam
    order: Array  # (places,) the loops that are due first, in that order
    due: Array  # (places,) their countdowns
    load: Array  # (slots,) transmissions of the loops outside the queue, and of a plan while it is extended
    fixed_calendar: Array  # (cells,) the reservations of the loops outside the queue
    calendar: Array  # (cells,) and with those of a plan


def plan(
    model: Model, terms: Terms, observations: Array, levels: FloatArray, masks: Array, depth: int, width: int
) -> IntArray:
    """The first action of the plan with the least sum of advantages, for each observation."""
    network = model.network
    places = min(depth, int(network["loops"]))
    offers = new_offers(model, places, places + depth * width)
    beam = Beam(
        width=width,
        plans=np.empty((2, width), PLAN),
        bookings=np.empty((2, width, places), np.int64),
        hashed=np.empty(_BUCKETS, np.int8),
        hopeful=np.empty(network["actions"], np.int64),
        order=np.empty(places, np.int64),
        due=np.empty(places, np.int64),
        load=np.zeros((depth + 1) * (int(network["longest_wait"]) + 1), np.int64),
        fixed_calendar=np.empty(terms.cells, np.int64),
        calendar=np.empty(terms.cells, np.int64),
    )
    actions = masks.argmax(axis=1)
    arrays = model[:], terms[:], offers[:], beam[:]
    _search(arrays, observations, levels, masks.view(np.int8), depth, actions)
    return actions


@entry
def _search(arrays: tuple, observations: Array, levels: Array, masks: Array, depth: int, out: Array) -> None:
    model, terms = view(Model, arrays[0], None), view(Terms, arrays[1], None)
    offers, beam = view(Offers, arrays[2], None), view(Beam, arrays[3], None)
    for row in range(len(out)):
        seen = read(model.network, observations, levels, row)
        mask, side, parents = at(masks, row * masks.shape[1]), int64(0), 1
        _start(model, terms, offers, beam, seen)
        decisions = offers.places
        for _ in range(depth):
            kept, children = int64(0), at(beam.plans, (1 - side) * beam.width)
            for bucket in range(_BUCKETS):
                beam.hashed[bucket] = 0
            for parent in range(side * beam.width, side * beam.width + parents):
                kept = _extend(model, terms, offers, beam, seen, mask, parent, children, kept)
            best = record(children, 0)
            if kept == 0 or best.first < 0:  # nothing is left to decide
                break
            while kept > _ALWAYS_KEPT and record(children, kept - 1).cost > best.cost + terms.margin:
                kept -= 1
            side, parents, agreed = 1 - side, kept, True
            out[row] = best.first
            for child in range(side * beam.width, side * beam.width + kept):
                decisions = _adopt(model, offers, beam, child, decisions)
                agreed &= record(beam.plans, child).first == best.first
            if agreed:
                break


@inline
def _booking(slot: int, place: int, decision: int) -> int:
    """One number, by which bookings sort as they come up: by their slot, and then by their loop."""
    return (slot << 2 * _BITS) + (place << _BITS) + decision


@inline
def _slot_of(booking: int) -> int:
    return booking >> 2 * _BITS


@inline
def _place_of(booking: int) -> int:
    return (booking >> _BITS) & _FIELD


@inline
def _start(model: Model, terms: Terms, offers: Offers, beam: Beam, seen: Seen) -> None:
    """Make the empty plan."""
    network = model.network
    queue_up(network, seen, offers.places, beam.order, beam.due, beam.load)
    for cell in range(terms.cells):
        beam.fixed_calendar[cell] = 0
    for loop in range(network.loops if terms.cells else 0):
        _reserve(model, terms, seen, beam.fixed_calendar, loop, countdown_of(network, seen, loop), int64(1))
    for turn in range(offers.places):
        loop, slot, place = beam.order[turn], beam.due[turn], int64(0)
        for other in range(offers.places):
            no_vectorize()
            place += beam.order[other] < loop
        offers.queue[place], offers.countdowns[place] = loop, slot
        decision = record(offers.decisions, place)
        decision.place, decision.ranked = place, -1
        beam.bookings[turn] = _booking(slot, place, place)
        beam.load[slot] -= 1
        _reserve(model, terms, seen, beam.fixed_calendar, loop, slot, int64(-1))
    root = record(beam.plans, 0)
    root.cost, root.key, root.first = 0.0, 0, -1


@inline
def _adopt(model: Model, offers: Offers, beam: Beam, child: int, decisions: int) -> int:
    """Give a plan its parent's bookings, with the first moved on. Returns how many `decisions` there are."""
    plan, places = record(beam.plans, child), offers.places
    old, new = at(beam.bookings, plan.parent * places), at(beam.bookings, child * places)
    moved = old[0]
    if plan.action >= 0:
        before, place = moved & _FIELD, _place_of(moved)
        follower = at(offers.followers, before * model.network.actions + plan.action)
        if not follower[0]:
            own = record(offers.decisions, decisions)
            own.place, own.before, own.action, own.ranked = place, before, plan.action, -1
            follower[0] = decisions
            decisions += 1
        moved = _booking(_slot_of(moved) + model.waits[plan.action], place, int64(follower[0]))
    for turn in range(1, places):
        no_vectorize()
        new[turn - 1], moved = min(old[turn], moved), max(old[turn], moved)
    new[places - 1] = moved
    return decisions


@inline
def _extend(
    model: Model,
    terms: Terms,
    offers: Offers,
    beam: Beam,
    seen: Seen,
    mask: Pointer,
    parent: int,
    children: Pointer,
    kept: int,
) -> int:
    """Try each way in which the parent's next decision can go. Returns how many children are `kept` then."""
    network, old = model.network, record(beam.plans, parent)
    bookings, first = at(beam.bookings, parent * offers.places), int64(old.first)
    now, decision = _slot_of(bookings[0]), bookings[0] & _FIELD
    if now >= seen.left:  # the plan is complete
        return _insert(beam, children, kept, old.cost, old.key, (first, parent, int64(-1)))
    left = seen.left - now
    if record(offers.decisions, decision).ranked < 0:
        forecast(model, terms, offers, seen, decision, left)
    ceiling = _ceiling(terms, beam, children, kept)
    if not old.cost + offer(model, offers, decision, int64(0)).cost < ceiling:
        return kept

    index, load = offers.queue[_place_of(bookings[0])], at(beam.load, now)
    loop, salt = record(model.loops, index), np.int64(derive(np.uint64(0), index) >> np.uint64(24))
    _count_others(offers, beam, bookings, int64(1))
    to_next = 0
    while to_next < network.longest_wait and load[to_next] == 0:
        to_next += 1
    worse_retry = _worse_retry(model, offers, decision, load) if terms.ages else 0.0
    if terms.cells and first >= 0:
        _reserve_others(model, terms, offers, beam, seen, bookings)
    for number in range(_find_hopeful(model, offers, beam, decision, load, old.cost, ceiling)):
        own = offer(model, offers, decision, beam.hopeful[number])
        action, wait = int64(own.action), int64(own.wait)
        cost = own.cost + _crowding(network, terms, load, wait, to_next, left)
        if terms.ages:
            cost += offers.retry_chances[decision * network.actions + action] * worse_retry
        if first < 0:
            cost += _FULL[int64(not mask[action])]
        elif terms.cells:
            cost += _FULL[int64(not is_free(network, beam.calendar, loop, (now + wait) % loop.cycle))]
        if old.cost + cost < ceiling:
            move = action if first < 0 else first, parent, action
            kept = _insert(beam, children, kept, old.cost + cost, old.key + salt * wait, move)
            ceiling = _ceiling(terms, beam, children, kept)
    _count_others(offers, beam, bookings, int64(-1))
    return kept


@inline
def _ceiling(terms: Terms, beam: Beam, children: Pointer, kept: int) -> float:
    """What a plan must cost less than to enter the beam."""
    ceiling = record(children, kept - 1).cost if kept == beam.width else np.inf
    if kept >= _ALWAYS_KEPT:
        far_behind = max(record(children, 0).cost + terms.margin, record(children, _ALWAYS_KEPT - 1).cost)
        ceiling = min(ceiling, far_behind)
    return ceiling


@inline
def _count_others(offers: Offers, beam: Beam, bookings: Pointer, change: int) -> None:
    """Add a plan's bookings to the load, or take them away, but for the one that is being decided."""
    for turn in range(1, offers.places):
        no_vectorize()
        beam.load[_slot_of(bookings[turn])] += change


@inline
def _find_hopeful(
    model: Model, offers: Offers, beam: Beam, decision: int, load: Pointer, spent: float, ceiling: float
) -> int:
    """List the offers of a free slot with which a plan may stay below the ceiling. Returns their number."""
    count, rank = 0, int64(0)
    own = offer(model, offers, decision, rank)
    while spent + own.cost < ceiling:
        beam.hopeful[count] = rank
        count += load[own.wait] < model.network.channels  # without a branch, which would be mispredicted
        rank += 1
        own = offer(model, offers, decision, rank)
    return count


@inline
def _crowding(network: Record, terms: Terms, load: Pointer, wait: int, to_next: int, left: int) -> float:
    """What the others' `load` adds to a wait's offer. It is never below 0.

    The plan pays for the slots that pass until its next decision: for each idle transmission, and their
    premiums, which their users get back.
    """
    passing = min(wait, to_next)
    used = (load[passing] + (wait == passing)) * (0 < passing < left)
    passing = min(passing, left - 1)
    cost = terms.price * (passing * network.channels - used) + terms.charge * (load[wait] * (wait < left))
    if network.delivers:
        cost += terms.premiums[(network.horizon - left + passing) % terms.premium_cycle]
    return cost


@inline
def _worse_retry(model: Model, offers: Offers, decision: int, load: Pointer) -> float:
    """How much more the best retry in a free slot costs than the best of all."""
    network = model.network
    costs, least = at(offers.retry_costs, decision * network.actions), np.inf
    for action in range(network.actions):
        no_vectorize()
        least = min(least, costs[action] + _FULL[int64(load[model.waits[action]] >= network.channels)])
    return least - record(offers.decisions, decision).least_retry


@no_inline
def _reserve_others(
    model: Model, terms: Terms, offers: Offers, beam: Beam, seen: Seen, bookings: Pointer
) -> None:
    for cell in range(terms.cells):
        beam.calendar[cell] = beam.fixed_calendar[cell]
    for turn in range(1, offers.places):
        loop, slot = offers.queue[_place_of(bookings[turn])], _slot_of(bookings[turn])
        _reserve(model, terms, seen, beam.calendar, loop, slot, int64(1))


@no_inline
def _reserve(
    model: Model, terms: Terms, seen: Seen, calendar: Pointer, loop: int, slot: int, change: int
) -> None:
    """Book or release a loop's reservations. At slot 0, a loop that is yet to decide has none."""
    if terms.cells and (slot > 0 or seen.remaining < 1):
        own = record(model.loops, loop)
        book(model.network, calendar, own, slot % own.cycle, change)


@inline
def _insert(beam: Beam, children: Pointer, kept: int, cost: float, key: int, move: tuple) -> int:
    """Put a plan among the sorted children, over its twin or the costliest. Returns how many are kept."""
    rank, bucket = kept, key & (_BUCKETS - 1)
    if beam.hashed[bucket]:  # otherwise no twin has come by
        rank = 0
        while rank < kept and record(children, rank).key != key:
            rank += 1
    beam.hashed[bucket] = 1
    if rank == kept and kept < beam.width:
        kept += 1
    else:
        rank = min(rank, kept - 1)
        if record(children, rank).cost <= cost:
            return kept
    while rank > 0 and record(children, rank - 1).cost > cost:
        shift(children, rank)
        rank -= 1
    new = record(children, rank)
    new.cost, new.key = cost, key
    new.first, new.parent, new.action = move
    return kept
