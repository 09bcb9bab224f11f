"""The features of an observation; docs/learning.md lists them.

Exported agents store weights for exactly these. Changing their meaning, or that of the advantage tables
behind them, needs a new version of the features, with this one kept.
"""

import math
from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import entry, inline
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.pointers import Array, Pointer, at, int64, record, view
from stmpc_gym._kernel.schedulers.forecast import (
    Seen,
    age_of,
    countdown_of,
    expect,
    new_scratch,
    queue_up,
    read,
)

# The features come as blocks with an entry per action, then one per kind of loop, then the overall ones.
(
    EXCESS,  # the wait's advantage above the best feasible one's
    JOINT_EXCESS,  # the same, with its externality
    NEARNESS,  # 1 for the least joint excess, and falling from there
    EXTERNALITY,  # what the rivals lose if its slot is taken
    FEASIBLE,
    LOAD,  # how full its slot is
    DEMAND,  # how much the other loops want its slot at their next decision
    VISITS,  # and at later ones
    PER_WAIT,
) = range(9)
BEST, AGE, REMAINING, TO_END, FROM_START, QUEUED, OVERALL = range(7)
_RIVALS = 3  # the loops that decide next, whose states are looked at
_BARRED = 1e30
_ROOT_OF_HALF = np.float32(math.sqrt(0.5)).view(np.int32)


class Priors(NamedTuple):
    """What each kind of loop usually does, by its countdown."""

    choices: Array  # (kinds, longest wait + 1, 2 longest wait) float32; for each slot from the next on
    visits: Array  # (kinds, longest wait + 1, actions) float32; the chance of coming to a wait's slot later
    scale: float  # of the costs


class Workspace(NamedTuple):
    places: int
    queue: Array  # (places,) the deciding loop and its rivals
    countdowns: Array
    load: Array  # (2 longest wait + 1,) transmissions per slot from now
    free: Array  # (2 longest wait,) float32; 1 where a slot has room, from the next on
    wanted: Array  # (2 longest wait,) float32
    externality: Array  # (2 longest wait + 1,)
    own_costs: Array  # (actions,) the deciding loop's advantages
    rival_costs: Array
    scratch: Array


def features(model: Model, priors: Priors, observations: Array, levels: Array) -> Array:
    network = model.network
    span, actions = 2 * network["longest_wait"], network["actions"]
    work = Workspace(
        places=min(1 + _RIVALS, int(network["loops"])),
        queue=np.empty(1 + _RIVALS, np.int64),
        countdowns=np.empty(1 + _RIVALS, np.int64),
        load=np.zeros(span + 1, np.int64),
        free=np.empty(span, np.float32),
        wanted=np.empty(span, np.float32),
        externality=np.empty(span + 1),
        own_costs=np.empty(actions),
        rival_costs=np.empty(actions),
        scratch=new_scratch(model),
    )
    out = np.zeros((len(observations), PER_WAIT * actions + len(priors.choices) + OVERALL), np.float32)
    _work_out((model[:], priors[:], work[:]), observations, levels, out)
    return out


@entry
def _work_out(arrays: tuple, observations: Array, levels: Array, out: Array) -> None:
    model, priors = view(Model, arrays[0], None), view(Priors, arrays[1], None)
    work = view(Workspace, arrays[2], None)
    network, waits = model.network, model.waits
    actions, longest, channels = network.actions, network.longest_wait, network.channels
    own, externality, load = work.own_costs, work.externality, work.load
    for row in range(len(out)):
        seen = read(network, observations, levels, row)
        result, mask = at(out, row * out.shape[1]), at(seen.values, network.mask_at)
        queue_up(network, seen, work.places, work.queue, work.countdowns, work.load)
        expect(model, seen, seen.loop, int64(0), own, work.scratch)
        _externalities(model, work, seen)
        _demand(model, priors, work, seen, at(result, VISITS * actions))
        best = jointly = _BARRED * priors.scale
        for action in range(actions):
            if mask[action] > 0.5:
                best, jointly = min(best, own[action]), min(jointly, own[action] + externality[waits[action]])
        per_cost = 1 / priors.scale
        for action in range(actions):
            wait = waits[action]
            result[EXCESS * actions + action] = _clipped((own[action] - best) * per_cost)
            result[JOINT_EXCESS * actions + action] = _clipped(
                (own[action] + externality[wait] - jointly) * per_cost
            )
            result[EXTERNALITY * actions + action] = _clipped(externality[wait] * per_cost)
            result[FEASIBLE * actions + action] = mask[action] > 0.5
            result[LOAD * actions + action] = 2 * load[wait] / channels - 1
            result[DEMAND * actions + action] = 2 * work.wanted[wait - 1] / channels
        _compress(actions, result)
        result[PER_WAIT * actions + record(model.loops, seen.loop).kind] = 1
        overall = at(result, out.shape[1] - OVERALL)
        overall[BEST] = math.asinh(_clipped(best * per_cost))
        overall[AGE] = math.log1p(age_of(network, seen, seen.loop) / 4)
        overall[REMAINING] = seen.remaining
        overall[TO_END] = min(seen.left / (2 * longest), 1)
        overall[FROM_START] = min((network.horizon - seen.left) / (2 * longest), 1)
        overall[QUEUED] = load[0] / max(channels, network.loops / 4)


@inline
def _compress(actions: int, result: Pointer) -> None:
    for action in range(actions):
        result[NEARNESS * actions + action] = (
            np.float32(1) / _grown(result[JOINT_EXCESS * actions + action]) ** 4
        )
    for block, share in ((EXCESS, 0.5), (JOINT_EXCESS, 0.5), (EXTERNALITY, 1.0), (DEMAND, 1.0)):
        own = at(result, block * actions)
        for action in range(actions):  # that share of its asinh
            own[action] = np.copysign(np.float32(share) * _log(_grown(own[action])), own[action])


@inline
def _grown(x: float) -> float:
    """exp |asinh x|"""
    return abs(x) + np.sqrt(x * x + np.float32(1))


@inline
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


@inline
def _clipped(x: float) -> float:
    return min(max(x, -100.0), 100.0)


@inline
def _externalities(model: Model, work: Workspace, seen: Seen) -> None:
    """For each slot, what the rivals lose if it was their best and its last channel is taken."""
    network, waits, load = model.network, model.waits, work.load
    externality, costs = work.externality, work.rival_costs
    for slot in range(2 * network.longest_wait + 1):
        externality[slot] = 0.0
    for place in range(1, work.places):
        countdown = work.countdowns[place]
        expect(model, seen, work.queue[place], countdown, costs, work.scratch)
        best, second, slot = np.inf, np.inf, 0
        for action in range(network.actions):
            cost = costs[action] if load[countdown + waits[action]] < network.channels else np.inf
            slot = countdown + waits[action] if cost < best else slot
            best, second = min(best, cost), min(second, max(best, cost))
        if load[slot] == network.channels - 1 and countdown < seen.left and second < np.inf:
            externality[slot] += second - best


@inline
def _demand(model: Model, priors: Priors, work: Workspace, seen: Seen, visits: Pointer) -> None:
    """How much the other loops usually want each slot: at their next decision, and at later ones."""
    network, free, wanted = model.network, work.free, work.wanted
    longest, per_channel = network.longest_wait, np.float32(1 / network.channels)
    for slot in range(2 * longest):
        free[slot], wanted[slot] = at(work.load, 1)[slot] < network.channels, 0
    for loop in range(network.loops):
        countdown = countdown_of(network, seen, loop)
        if loop != seen.loop and countdown < longest:
            row = record(model.loops, loop).kind * (longest + 1) + countdown
            choices, later = at(priors.choices, row * 2 * longest), at(priors.visits, row * network.actions)
            total = np.float32(1e-12)
            for slot in range(countdown, countdown + longest):
                total += choices[slot] * free[slot]
            share = np.float32(1) / total
            for slot in range(countdown, longest):
                wanted[slot] += share * choices[slot]
            for action in range(network.actions):
                visits[action] += later[action] * per_channel
