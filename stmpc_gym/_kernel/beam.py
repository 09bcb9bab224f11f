"""The lookahead's beam search over the next decisions of all loops.

A plan of d decisions concerns the d loops that are due first, at most. The others' bookings stay as they
are, so the search's work does not grow with their number.
"""

from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.advantage import expect, page
from stmpc_gym._kernel.compiler import Array, Pointer, at, called, entry, inlined, record
from stmpc_gym._kernel.observation import Seen, countdown_of, queue_up, read
from stmpc_gym._kernel.random import derive
from stmpc_gym._kernel.structures import Model
from stmpc_gym._support.types import FloatArray, IntArray

# A plan extends its parent by giving the loop at `place` the `slot`. Plans with one calendar have one `key`.
PLAN = np.dtype([("cost", "f8"), *((name, "i8") for name in ("key", "first", "parent", "place", "slot"))])


class Workspace(NamedTuple):
    """Parents and children take turns on the two sides. Slots are counted from now."""

    queue: Array  # (places,) the loops that are due first
    countdowns: Array  # (places,)
    slots: Array  # (2, width, places) each plan's next transmissions
    plans: Array  # (2, width) PLAN, cheapest first
    expected: Array  # (places, actions) the advantages of each loop's coming decision
    ready: Array  # (places,) whether that row has been worked out
    fixed_load: Array  # (longest wait + 1,) transmissions per slot of the loops outside the queue
    load: Array  # (longest wait + 1,) of all other loops, from the planned decision on
    fixed_calendar: Array  # (cells,) the same as reservations; empty where the rule masks just the full slots
    calendar: Array
    crowding: Array  # (2, longest wait + 1): the charge per transmission in a slot, and its usual load
    scratch: Array


def plan(
    model: Model, observations: Array, masks: Array, depth: int, width: int, crowding: FloatArray, plain: bool
) -> IntArray:
    """The first action of the plan with the least sum of advantages, for each observation."""
    network = model.network[0]
    places, cells = min(depth, network["loops"]), 0 if plain else network["cells"]
    work = Workspace(
        *np.empty((2, places), np.int64),
        np.empty((2, width, places), np.int64),
        np.empty((2, width), PLAN),
        np.empty((places, network["actions"])),
        np.empty(places, np.bool_),
        *np.empty((2, network["longest_wait"] + 1), np.int64),
        *np.empty((2, cells), np.int64),
        crowding,
        np.empty(2 * network["widest"] + network["inputs"]),
    )
    actions = masks.argmax(axis=1)
    _search(model[:], work[:], observations, masks.view(np.int8), depth, actions)
    return actions


@entry
def _search(
    constants: tuple, space: tuple, observations: Array, masks: Array, depth: int, actions: Array
) -> None:
    model, work = Model(*constants), Workspace(*space)
    places, width = len(work.queue), work.plans.shape[1]
    for row in range(len(actions)):
        seen, mask = read(model.network[0], observations, row), at(masks, row * masks.shape[1])
        _start(model, work, seen)
        side, parents = np.int64(0), 1
        for _ in range(depth):
            children, beam = np.int64(0), work.plans[1 - side]
            for parent in range(parents):
                children = _extend(model, work, seen, mask, side, parent, children)
            if children == 0 or record(beam, 0).first < 0:  # nothing is left to decide
                break
            side, parents, agreed = 1 - side, children, True
            actions[row] = record(beam, 0).first
            for child in range(children):
                chosen = record(beam, child)
                old = at(work.slots, ((1 - side) * width + chosen.parent) * places)
                new = at(work.slots, (side * width + child) * places)
                for place in range(places):
                    new[place] = old[place]
                new[chosen.place] = chosen.slot
                agreed &= chosen.first == actions[row]
            if agreed:
                break


@inlined
def _start(model: Model, work: Workspace, seen: Seen) -> None:
    network = model.network[0]
    queue_up(network, seen, work.queue, work.countdowns, work.fixed_load)
    if work.calendar.size:
        for cell in range(len(work.calendar)):
            work.fixed_calendar[cell] = 0
        for loop in range(network.loops):
            _reserve(model, seen, work.fixed_calendar, loop, countdown_of(network, seen, loop), np.int64(1))
    for place in range(len(work.queue)):
        at(work.slots, 0)[place], work.ready[place] = work.countdowns[place], False
        work.fixed_load[work.countdowns[place]] -= 1
        _reserve(model, seen, work.fixed_calendar, work.queue[place], work.countdowns[place], np.int64(-1))
    root = record(work.plans[0], 0)
    root.cost, root.key, root.first = 0.0, 0, -1


@inlined
def _extend(
    model: Model, work: Workspace, seen: Seen, mask: Pointer, side: int, parent: int, kept: int
) -> int:
    """Offer the beam each way in which the parent's next decision can go. Returns the beam's size."""
    network, old, beam = model.network[0], record(work.plans[side], parent), work.plans[1 - side]
    places, is_root = len(work.queue), old.first < 0
    slots = at(work.slots, (side * len(beam) + parent) * places)
    place = 0 if is_root else _earliest(places, slots, at(work.queue, 0))
    loop, now = at(work.queue, 0)[place], slots[place]
    left = seen.left - now
    if left <= 0:  # the plan is complete
        return _insert(beam, kept, old.cost, old.key, old.first, parent, place, now)
    advantages = at(work.expected, place * network.actions)
    if now != work.countdowns[place]:
        advantages = page(model.advantage, network, record(model.loops, loop), left)
    elif not work.ready[place]:
        expect(model, seen, loop, now, advantages, work.scratch)
        work.ready[place] = True
    to_next, load = _count_load(work, slots, place), at(work.load, 0)
    if work.calendar.size and not is_root:
        for cell in range(len(work.calendar)):
            work.calendar[cell] = work.fixed_calendar[cell]
        for other in range(places):
            _reserve(model, seen, work.calendar, work.queue[other], slots[other], np.int64(other != place))
    salt = np.int64(derive(np.uint64(0), loop) >> np.uint64(24))
    charge, usual = at(work.crowding, 0), at(work.crowding, len(work.load))
    for action in range(network.actions):
        wait = at(model.waits, 0)[action]
        if mask[action] != 0 if is_root else _is_free(model, work, loop, now, wait):
            passed = min(wait, to_next)
            idle = min(passed, left - 1) * network.channels
            if 0 < passed < left:
                idle -= load[passed] + (wait == passed)
            cost = old.cost + advantages[action] + network.slot_price * idle
            if wait < left:
                cost += charge[wait] * (load[wait] - usual[wait])
            if cost < (np.inf if kept < len(beam) else record(beam, kept - 1).cost):
                first = action if is_root else old.first
                kept = _insert(beam, kept, cost, old.key + salt * wait, first, parent, place, now + wait)
    return kept


@inlined
def _earliest(places: int, slots: Pointer, queue: Pointer) -> int:
    """The place of the loop that decides next: of those due first, the one of lowest index."""
    best = 1 << 62
    for place in range(places):
        best = min(best, (slots[place] << 32) + (queue[place] << 16) + place)
    return best & 0xFFFF


@inlined
def _count_load(work: Workspace, slots: Pointer, deciding: int) -> int:
    """Count the other loops' transmissions per slot from the decision on. Returns the wait to the first."""
    load, fixed, now, last = at(work.load, 0), at(work.fixed_load, 0), slots[deciding], len(work.load) - 1
    for wait in range(last + 1):
        load[wait] = fixed[now + wait] if now + wait <= last else 0
    for place in range(len(work.queue)):
        load[min(max(slots[place] - now, 0), last)] += 1
    load[0] -= 1
    first = 0
    while first < last and load[first] == 0:
        first += 1
    return first


@called
def _reserve(model: Model, seen: Seen, calendar: Array, loop: int, slot: int, change: int) -> None:
    """Book or release a loop's reservations. At slot 0, a loop that is yet to decide has none."""
    if slot > 0 or seen.remaining < 1:
        cycle = record(model.loops, loop).cycle
        for cell in range(slot % cycle, len(calendar), cycle):
            calendar[cell] += change


@inlined
def _is_free(model: Model, work: Workspace, loop: int, now: int, wait: int) -> bool:
    channels, cycle = model.network[0].channels, record(model.loops, loop).cycle
    free = at(work.load, 0)[wait] < channels
    if work.calendar.size:
        for cell in range((now + wait) % cycle, len(work.calendar), cycle):
            free &= work.calendar[cell] < channels
    return free


@inlined
def _insert(
    beam: Array, kept: int, cost: float, key: int, first: int, parent: int, loop: int, slot: int
) -> int:
    """Put a plan into the sorted beam, over its twin or the dearest plan. Returns the beam's size."""
    place = 0
    while place < kept and record(beam, place).key != key:
        place += 1
    if place == kept and kept < len(beam):
        kept += 1
    else:
        place = min(place, kept - 1)
        if record(beam, place).cost <= cost:
            return kept
    while place > 0 and record(beam, place - 1).cost > cost:
        beam[place] = record(beam, place - 1)
        place -= 1
    new = record(beam, place)
    new.cost, new.key, new.first, new.parent, new.place, new.slot = cost, key, first, parent, loop, slot
    return kept
