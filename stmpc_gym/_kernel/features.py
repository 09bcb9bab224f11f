"""The features of an observation; docs/training.md lists them.

Exported agents store weights for exactly these. Changing their meaning, or that of the advantage tables
behind them, needs a new version of the features, with this one kept.
"""

import math
from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import Array, Pointer, at, entry, inlined, int64, pointers, record
from stmpc_gym._kernel.forecast import expect, new_scratch
from stmpc_gym._kernel.observation import Seen, age_of, countdown_of, queue_up, read
from stmpc_gym._kernel.structures import Model

PER_WAIT, OVERALL = 8, 6
_RIVALS = 3  # the loops that decide next, whose states are looked at
_BARRED = 1e30
_ROOT_OF_HALF = np.float32(math.sqrt(0.5)).view(np.int32)


class Habits(NamedTuple):
    """What each kind of loop usually does, by its countdown."""

    liking: Array  # (kinds, longest wait + 1, 2 longest wait) float32; for each slot from the next on
    visits: Array  # (kinds, longest wait + 1, actions) float32; the chance of coming to a wait's slot later
    scale: float  # what a typical choice has at stake, in units of cost


class Workspace(NamedTuple):
    places: int
    queue: Array  # (places,) the deciding loop and its rivals
    countdowns: Array
    load: Array  # (2 longest wait + 1,) transmissions per slot from now
    free: Array  # (2 longest wait,) float32; 1 where a slot has room, from the next on
    wanted: Array  # (2 longest wait,) float32
    harm: Array  # (2 longest wait + 1,)
    costs: Array  # (2, actions) the deciding loop's advantages, and a rival's
    scratch: Array


def features(model: Model, habits: Habits, observations: Array, levels: Array) -> Array:
    network = model.network[0]
    span, actions = 2 * network["longest_wait"], network["actions"]
    work = Workspace(
        places=min(1 + _RIVALS, int(network["loops"])),
        queue=np.empty(1 + _RIVALS, np.int64),
        countdowns=np.empty(1 + _RIVALS, np.int64),
        load=np.zeros(span + 1, np.int64),
        free=np.empty(span, np.float32),
        wanted=np.empty(span, np.float32),
        harm=np.empty(span + 1),
        costs=np.empty((2, actions)),
        scratch=new_scratch(model),
    )
    out = np.zeros((len(observations), PER_WAIT * actions + len(habits.liking) + OVERALL), np.float32)
    _work_out(model[:], habits[:], work[:], observations, levels, out)
    return out


@entry
def _work_out(
    constants: tuple, usual: tuple, space: tuple, observations: Array, levels: Array, out: Array
) -> None:
    model, habits, work = Model(*pointers(constants)), Habits(*pointers(usual)), Workspace(*pointers(space))
    network, waits = record(model.network, 0), model.waits
    actions, longest, channels = network.actions, network.longest_wait, network.channels
    own, harm, load = work.costs, work.harm, work.load
    for row in range(len(out)):
        seen = read(network, at(observations, 0), at(levels, 0), levels.size, row)
        result = at(out, row * out.shape[1])
        queue_up(network, seen, work.places, work.queue, work.countdowns, work.load)
        expect(model, seen, seen.loop, int64(0), own, work.scratch)
        _harm(model, work, seen)
        _demand(model, habits, work, seen, at(result, 7 * actions))
        best = jointly = _BARRED * habits.scale
        for action in range(actions):
            if seen.mask[action] > 0.5:
                best, jointly = min(best, own[action]), min(jointly, own[action] + harm[waits[action]])
        per_cost = 1 / habits.scale
        for action in range(actions):
            wait = waits[action]
            result[action] = _clipped((own[action] - best) * per_cost)
            result[actions + action] = _clipped((own[action] + harm[wait] - jointly) * per_cost)
            result[3 * actions + action] = _clipped(harm[wait] * per_cost)
            result[4 * actions + action] = seen.mask[action] > 0.5
            result[5 * actions + action] = 2 * load[wait] / channels - 1
            result[6 * actions + action] = 2 * work.wanted[wait - 1] / channels
        _compress(actions, result)
        result[PER_WAIT * actions + record(model.loops, seen.loop).kind] = 1
        overall = at(result, out.shape[1] - OVERALL)
        overall[0] = math.asinh(_clipped(best * per_cost))
        overall[1] = math.log1p(age_of(network, seen, seen.loop) / 4)
        overall[2] = seen.remaining
        overall[3] = min(seen.left / (2 * longest), 1)
        overall[4] = min((network.horizon - seen.left) / (2 * longest), 1)
        overall[5] = load[0] / max(channels, network.loops / 4)


@inlined
def _compress(actions: int, result: Pointer) -> None:
    """Turn the blocks 0, 1, 3 and 6 into their asinh, halved for the first two, and work out block 2."""
    for action in range(actions):
        result[2 * actions + action] = np.float32(1) / _grown(result[actions + action]) ** 4
    for block in range(4):
        own, share = at(result, block * (block + 1) // 2 * actions), np.float32(0.5 if block < 2 else 1)
        for action in range(actions):
            own[action] = np.copysign(share * _log(_grown(own[action])), own[action])


@inlined
def _grown(x: float) -> float:
    """exp |asinh x|"""
    return abs(x) + np.sqrt(x * x + np.float32(1))  # type: ignore[no-any-return]


@inlined
def _log(x: float) -> float:
    """In single precision, for x from 1. Unlike the C library's, it runs on several numbers at once."""
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(bits - _ROOT_OF_HALF) >> np.int32(23)
    near_one = np.int32(bits - np.int32(exponent << np.int32(23))).view(np.float32)
    s = (near_one - np.float32(1)) / (near_one + np.float32(1))
    series = np.float32(2) + s * s * (
        np.float32(2 / 3) + s * s * (np.float32(2 / 5) + s * s * np.float32(2 / 7))
    )
    return np.float32(exponent) * np.float32(math.log(2)) + s * series  # type: ignore[return-value]


@inlined
def _clipped(x: float) -> float:
    return min(max(x, -100.0), 100.0)


@inlined
def _harm(model: Model, work: Workspace, seen: Seen) -> None:
    """For each slot, what the rivals lose if it was their best and its last channel is taken."""
    network, waits, load = record(model.network, 0), model.waits, work.load
    harm, costs = work.harm, at(work.costs, network.actions)
    for slot in range(2 * network.longest_wait + 1):
        harm[slot] = 0.0
    for place in range(1, work.places):
        countdown = work.countdowns[place]
        expect(model, seen, work.queue[place], countdown, costs, work.scratch)
        best, second, slot = np.inf, np.inf, 0
        for action in range(network.actions):
            cost = costs[action] if load[countdown + waits[action]] < network.channels else np.inf
            slot = countdown + waits[action] if cost < best else slot
            best, second = min(best, cost), min(second, max(best, cost))
        if load[slot] == network.channels - 1 and countdown < seen.left and second < np.inf:
            harm[slot] += second - best


@inlined
def _demand(model: Model, habits: Habits, work: Workspace, seen: Seen, visits: Pointer) -> None:
    """How much the other loops usually want each slot: at their next decision, and at later ones."""
    network, free, wanted = record(model.network, 0), work.free, work.wanted
    longest, per_channel = network.longest_wait, np.float32(1 / network.channels)
    for slot in range(2 * longest):
        free[slot], wanted[slot] = at(work.load, 1)[slot] < network.channels, 0
    for loop in range(network.loops):
        countdown = countdown_of(network, seen, loop)
        if loop != seen.loop and countdown < longest:
            row = record(model.loops, loop).kind * (longest + 1) + countdown
            liking, later = at(habits.liking, row * 2 * longest), at(habits.visits, row * network.actions)
            total = np.float32(1e-12)
            for slot in range(countdown, countdown + longest):
                total += liking[slot] * free[slot]
            share = np.float32(1) / total
            for slot in range(countdown, longest):
                wanted[slot] += share * liking[slot]
            for action in range(network.actions):
                visits[action] += later[action] * per_channel
