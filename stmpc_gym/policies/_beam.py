"""The lookahead's beam search over the next decisions of all loops."""

from typing import NamedTuple

import numpy as np

from stmpc_gym.simulation._advantage import advantage_at_rest, page, state_weight
from stmpc_gym.simulation._compiler import Array, at, called, entry, inlined, record
from stmpc_gym.simulation._dynamics import dot, propagate, quadratic
from stmpc_gym.simulation._random import derive
from stmpc_gym.simulation._structures import Model


class Known(NamedTuple):
    """A batch of decoded observations, and the noise that the controller expects."""

    loop: Array
    predictions: Array
    inputs: Array
    ages: Array
    countdowns: Array
    mask: Array
    left: Array  # slots to the horizon
    noise: Array  # each loop's covariances W_0 .. W_longest, flat
    noise_at: Array  # (loops,)
    crowding: float  # the surcharge per transmission by which a slot is fuller than usual
    usual_load: Array  # (longest wait + 1,) how full a slot usually is, that far ahead


class Workspace(NamedTuple):
    """Parents and children take turns on the two sides."""

    slots: Array  # (2, width, loops) each plan's next transmissions, counted from now
    plans: Array  # (2, width) PLAN, cheapest first
    expected: Array  # (loops, actions) the advantages of each loop's coming decision
    ready: Array  # (loops,) whether that row has been worked out
    load: Array  # (longest wait + 1,) transmissions per slot
    calendar: Array  # (cells,) reservations per slot; empty where the rule masks just the full slots
    vectors: Array  # (3, most states)


# A plan extends its parent by giving `loop` the `slot`. Plans with one calendar have one `key`.
PLAN = np.dtype([("cost", "f8"), *((name, "i8") for name in ("key", "first", "parent", "loop", "slot"))])


@entry
def search(constants: tuple, batch: tuple, scratch: tuple, depth: int, actions: Array) -> None:
    """The first action of the plan with the least sum of advantages, for each observation."""
    model, known, work = Model(*constants), Known(*batch), Workspace(*scratch)
    loops = model.network[0].loops
    for row in range(len(actions)):
        for loop in range(loops):
            work.slots[0, 0, loop], work.ready[loop] = known.countdowns[row, loop], False
        work.plans[0, 0].cost, work.plans[0, 0].key, work.plans[0, 0].first = 0.0, 0, -1
        side, parents = 0, 1
        for _ in range(depth):
            children = 0
            for parent in range(parents):
                children = _extend(model, known, work, row, side, parent, children)
            if children == 0 or work.plans[1 - side, 0].first < 0:  # nothing is left to decide
                break
            side, parents, agreed = 1 - side, children, True
            actions[row] = work.plans[side, 0].first
            for child in range(children):
                plan = work.plans[side, child]
                old, new = at(work.slots[1 - side, plan.parent], 0), at(work.slots[side, child], 0)
                for loop in range(loops):
                    new[loop] = old[loop]
                new[plan.loop] = plan.slot
                agreed &= plan.first == actions[row]
            if agreed:
                break


@inlined
def _extend(model: Model, known: Known, work: Workspace, row: int, side: int, parent: int, kept: int) -> int:
    """Offer the beam each way in which the parent's next decision can go. Returns the beam's size."""
    network, plan, slots = model.network[0], work.plans[side, parent], work.slots[side, parent]
    beam, is_root = work.plans[1 - side], plan.first < 0
    loop = known.loop[row] if is_root else _earliest(slots)
    now = slots[loop]
    left = known.left[row] - now
    if left <= 0:  # the plan is complete
        return _insert(beam, kept, plan.cost, plan.key, plan.first, parent, loop, now)
    if now == known.countdowns[row, loop]:
        if not work.ready[loop]:
            _expect(model, known, work, row, loop)
        advantages = at(work.expected[loop], 0)
    else:
        advantages = page(model.advantage, network, record(model.loops, loop), left)
    to_next = _count_load(slots, loop, work.load)
    if work.calendar.size and not is_root:
        _reserve(model, slots, loop, known.left[row] == network.horizon, work.calendar)
    salt = np.int64(derive(np.uint64(0), loop) >> np.uint64(24))
    for action in range(network.actions):
        wait = model.waits[action]
        if known.mask[row, action] if is_root else _is_free(model, work, loop, now, wait):
            passed = min(wait, to_next)
            idle = min(passed, left - 1) * network.channels
            if 0 < passed < left:
                idle -= work.load[passed] + (wait == passed)
            cost = plan.cost + advantages[action] + network.slot_price * idle
            if wait < left:
                cost += known.crowding * (work.load[wait] - known.usual_load[wait])
            if cost < (np.inf if kept < len(beam) else record(beam, kept - 1).cost):
                first = action if is_root else plan.first
                kept = _insert(beam, kept, cost, plan.key + salt * wait, first, parent, loop, now + wait)
    return kept


@inlined
def _earliest(slots: Array) -> int:
    soonest = slots[0]
    for loop in range(len(slots)):
        soonest = min(soonest, slots[loop])
    loop = 0
    while slots[loop] != soonest:
        loop += 1
    return loop


@inlined
def _count_load(slots: Array, deciding: int, load: Array) -> int:
    """Count the other loops' transmissions per slot from the decision on. Returns the wait to the first."""
    for wait in range(len(load)):
        load[wait] = 0
    counts, now, first = at(load, 0), slots[deciding], 0
    for loop in range(len(slots)):
        counts[min(max(slots[loop] - now, 0), len(load) - 1)] += 1
    counts[0] -= 1
    while first < len(load) - 1 and counts[first] == 0:
        first += 1
    return first


@called
def _reserve(model: Model, slots: Array, deciding: int, at_start: bool, calendar: Array) -> None:
    """Book the other loops' reservations. At slot 0, a loop that is yet to decide has none."""
    for cell in range(len(calendar)):
        calendar[cell] = 0
    for loop in range(len(slots)):
        if loop != deciding and not (at_start and slots[loop] == 0):
            cycle = record(model.loops, loop).cycle
            for cell in range(slots[loop] % cycle, len(calendar), cycle):
                calendar[cell] += 1


@inlined
def _is_free(model: Model, work: Workspace, loop: int, now: int, wait: int) -> bool:
    channels, cycle = model.network[0].channels, record(model.loops, loop).cycle
    free = work.load[wait] < channels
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
    plan = record(beam, place)
    plan.cost, plan.key, plan.first, plan.parent, plan.loop, plan.slot = cost, key, first, parent, loop, slot
    return kept


@called
def _expect(model: Model, known: Known, work: Workspace, row: int, index: int) -> None:
    """The expected advantages of a loop's coming decision, from its prediction and the noise by then."""
    network, loop = model.network[0], record(model.loops, index)
    n, m, countdown = loop.states, loop.inputs, known.countdowns[row, index]
    x, drive, scratch = at(work.vectors[0], 0), at(work.vectors[1], 0), at(work.vectors[2], 0)
    for i in range(n):
        x[i] = known.predictions[row, loop.state_at + i]
        drive[i] = dot(m, at(model.numbers, loop.B + i * m), at(known.inputs[row], loop.input_at))
    for _ in range(countdown):
        propagate(n, at(model.numbers, loop.A), x, drive, scratch)
    age, left, unseen = max(known.ages[row, index], 0), known.left[row] - countdown, 0
    if countdown > 0:  # the sample is yet to come, and is expected to arrive
        age, unseen = 0, min(age + countdown, network.longest_wait)
    W = at(known.noise, known.noise_at[index] + unseen * n * n)
    for action in range(network.actions):
        P = state_weight(model.advantage, network, loop, left, action)
        at_rest = advantage_at_rest(model.advantage, network, loop, left, age, action, model.waits[action])
        work.expected[index, action] = at_rest + quadratic(n, P, x) + dot(n * n, P, W)
    work.ready[index] = True
