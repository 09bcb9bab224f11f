"""The features of an observation; `simulation.Features` lists them.

Exported agents store weights for exactly these. Changing their meaning, or that of the advantage tables
behind them, needs a new version of the features, with this one kept.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import entry, inline, no_inline, specialised
from stmpc_gym._kernel.controller.observation import unsquash
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.linear import dot
from stmpc_gym._kernel.pointers import Array, Pointer, at, int64, no_vectorize, record, view
from stmpc_gym._kernel.schedulers.forecast import (
    NO_LEVELS,
    Seen,
    age_of,
    countdown_of,
    expect,
    new_scratch,
    queue_up,
    read,
)

# The usual features come as blocks with an entry per action, and then the overall ones. `_arrange` adds
# the others.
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
LENGTHS, OF_SURPRISES = 2, 6  # the blocks that say which wait it is, and the overall features of surprises
_RIVALS = 3  # the loops that decide next, whose states are looked at
_BARRED = 1e30
_ROOT_OF_HALF = np.float32(math.sqrt(0.5)).view(np.int32)


class Terms(NamedTuple):
    """What the features need beside the model. The first two say what each kind of loop usually does."""

    choices: Array  # (kinds, longest wait + 1, 2 longest wait) float32; for each slot from the next on
    visits: Array  # (kinds, longest wait + 1, actions) float32; the chance of coming to a wait's slot later
    scale: float  # of the costs
    highest_level: float  # of the noise that surprises are taken to suggest
    lengths: Array  # (loops, LENGTHS, actions) float32, or empty
    constants: Array  # (loops, any) float32; further overall features
    limits: (
        Array  # (loops, 2, limit_rows, widest sample); from a sample to shares of its trip and input limits
    )
    limit_rows: int  # 0: without surprises
    kinds: int  # that are told apart; 0 for general features
    constant_count: int
    size: int  # of the features, with an entry per action in each block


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
    levels: Array  # (loops,) of the noise
    usual: Array  # float32, one row's usual features
    columns: Array  # (actions,) each one's place in a block
    width: int  # of a block


def features(model: Model, terms: Terms, observations: Array) -> Array:
    actions = int(model.network["actions"])
    out = np.empty((len(observations), terms.size), np.float32)
    work_out(
        (model[:], terms[:], _workspace(model, terms, np.arange(actions), actions)[:]),
        observations,
        NO_LEVELS,
        out,
    )
    return out


def bound_features(model: Model, terms: Terms, observations: Array, out: Array, waits: int) -> partial:
    """Bind the features to these arrays. Each block has an entry for every wait up to `waits`."""
    arrays = model[:], terms[:], _workspace(model, terms, model.waits - 1, waits)[:]
    arguments = arrays, observations, NO_LEVELS, out
    return partial(specialised(work_out, *arguments), *arguments)


def _workspace(model: Model, terms: Terms, columns: Array, width: int) -> Workspace:
    network = model.network
    span, actions = 2 * network["longest_wait"], network["actions"]
    return Workspace(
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
        levels=np.empty(network["loops"]),
        usual=np.empty(PER_WAIT * actions + OVERALL, np.float32),
        columns=columns,
        width=width,
    )


@entry
def work_out(arrays: tuple, observations: Array, no_levels: Array, out: Array) -> None:
    model, terms = view(Model, arrays[0], None), view(Terms, arrays[1], None)
    work = view(Workspace, arrays[2], None)
    network, waits = model.network, model.waits
    actions, longest, channels = network.actions, network.longest_wait, network.channels
    own, externality, load, result = work.own_costs, work.externality, work.load, work.usual
    for row in range(len(out)):
        as_modelled = read(network, observations, no_levels, row)
        seen = _with_levels(model, terms, work, as_modelled)
        mask = at(seen.values, network.mask_at)
        for action in range(actions):
            result[VISITS * actions + action] = 0
        queue_up(network, seen, work.places, work.queue, work.countdowns, work.load)
        expect(model, seen, seen.loop, int64(0), own, work.scratch)
        _externalities(model, work, seen)
        _demand(model, terms, work, seen, at(result, VISITS * actions))
        best = jointly = _BARRED * terms.scale
        for action in range(actions):
            if mask[action] > 0.5:
                best, jointly = min(best, own[action]), min(jointly, own[action] + externality[waits[action]])
        per_cost = 1 / terms.scale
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
        overall = at(result, PER_WAIT * actions)
        overall[BEST] = math.asinh(_clipped(best * per_cost))
        overall[AGE] = math.log1p(age_of(network, seen, seen.loop) / 4)
        overall[REMAINING] = seen.remaining
        overall[TO_END] = min(seen.left / (2 * longest), 1)
        overall[FROM_START] = min((network.horizon - seen.left) / (2 * longest), 1)
        overall[QUEUED] = load[0] / max(channels, network.loops / 4)
        _arrange(model, terms, work, as_modelled, at(out, row * out.shape[1]))


@inline
def _with_levels(model: Model, terms: Terms, work: Workspace, seen: Seen) -> Seen:
    """With surprises, costs are taken at the noise that those suggest."""
    for loop in range(model.network.loops if terms.limit_rows else 0):
        work.levels[loop] = min(_surprise(model, seen, 2 * loop + 1), terms.highest_level)
    return Seen(seen.values, seen.loop, seen.remaining, seen.left, work.levels, terms.limit_rows > 0)


@inline
def _surprise(model: Model, seen: Seen, entry: int) -> float:
    """Where the world is the design model, none are observed, and all count as usual."""
    if not model.network.mismatched:
        return 1.0
    return min(max(unsquash(seen.values[model.network.surprises_at + entry]), 1e-3), 1e3)


@inline
def _arrange(model: Model, terms: Terms, work: Workspace, seen: Seen, out: Pointer) -> None:
    """Write the usual features and the others in their order: first the blocks, and then the rest."""
    actions = model.network.actions
    for block in range(PER_WAIT):
        out = _write_block(actions, work, at(work.usual, block * actions), out)
    for block in range(LENGTHS if terms.limit_rows or not terms.kinds else 0):
        out = _write_block(actions, work, at(terms.lengths, (seen.loop * LENGTHS + block) * actions), out)
    if terms.limit_rows:
        _modelled_excess(model, terms, work, seen, work.usual)
        out = _write_block(actions, work, work.usual, out)

    for kind in range(terms.kinds):
        out[kind] = kind == record(model.loops, seen.loop).kind
    out = at(out, terms.kinds)
    for i in range(OVERALL):
        out[i] = work.usual[PER_WAIT * actions + i]
    for i in range(terms.constant_count):
        out[OVERALL + i] = terms.constants[seen.loop * terms.constant_count + i]
    if terms.limit_rows:
        _of_surprises(model, terms, work, seen, at(out, OVERALL + terms.constant_count))


@inline
def _write_block(actions: int, work: Workspace, block: Pointer, out: Pointer) -> Pointer:
    """Returns where the next one starts."""
    if work.width == actions:  # the usual case, which is a plain copy
        for action in range(actions):
            out[action] = block[action]
    else:
        for action in range(actions):
            no_vectorize()
            out[work.columns[action]] = block[action]
    return at(out, work.width)


@inline
def _modelled_excess(model: Model, terms: Terms, work: Workspace, seen: Seen, out: Pointer) -> None:
    """EXCESS at the design model's noise."""
    actions, costs, mask = model.network.actions, work.rival_costs, at(seen.values, model.network.mask_at)
    expect(model, seen, seen.loop, int64(0), costs, work.scratch)
    best = _BARRED
    for action in range(actions):
        best = min(best, costs[action] if mask[action] > 0.5 else _BARRED)
    for action in range(actions):
        excess = np.float32(_clipped((costs[action] - best) / terms.scale))
        out[action] = np.copysign(np.float32(0.5) * _log(_grown(excess)), excess)


@no_inline
def _of_surprises(model: Model, terms: Terms, work: Workspace, seen: Seen, out: Pointer) -> None:
    """The deciding loop's two surprises, the mean and the largest of all, and how near its limits are."""
    network = model.network
    out[0] = math.log(_surprise(model, seen, 2 * seen.loop)) / 3
    out[1] = math.log(_surprise(model, seen, 2 * seen.loop + 1)) / 3
    total = largest = math.log(work.levels[0])
    for loop in range(1, network.loops):
        size = math.log(work.levels[loop])
        total, largest = total + size, max(largest, size)
    out[2], out[3] = total / network.loops / 3, largest / 3

    width, sample = network.predictions_at - network.sample_at, work.scratch
    for i in range(width):
        sample[i] = unsquash(seen.values[network.sample_at + i])
    for kind in range(2):
        maps, nearness = at(terms.limits, (2 * seen.loop + kind) * terms.limit_rows * width), 0.0
        for row in range(terms.limit_rows):
            nearness = max(nearness, dot(width, at(maps, row * width), sample))
        out[4 + kind] = math.log1p(nearness)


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
def _grown(x: float | np.float32) -> Any:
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
def _demand(model: Model, terms: Terms, work: Workspace, seen: Seen, visits: Pointer) -> None:
    """How much the other loops usually want each slot: at their next decision, and at later ones."""
    network, free, wanted = model.network, work.free, work.wanted
    longest, per_channel = network.longest_wait, np.float32(1 / network.channels)
    for slot in range(2 * longest):
        free[slot], wanted[slot] = at(work.load, 1)[slot] < network.channels, 0
    for loop in range(network.loops):
        countdown = countdown_of(network, seen, loop)
        if loop != seen.loop and countdown < longest:
            row = record(model.loops, loop).kind * (longest + 1) + countdown
            choices, later = at(terms.choices, row * 2 * longest), at(terms.visits, row * network.actions)
            total = np.float32(1e-12)
            for slot in range(countdown, countdown + longest):
                total += choices[slot] * free[slot]
            share = np.float32(1) / total
            for slot in range(countdown, longest):
                wanted[slot] += share * choices[slot]
            for action in range(network.actions):
                visits[action] += later[action] * per_channel
