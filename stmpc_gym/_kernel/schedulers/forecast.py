"""A lookup table's choice, and the expected cost of each wait at a loop's coming decision."""

from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import entry, no_inline, unrolled
from stmpc_gym._kernel.controller.costs import CostTable, advantages, loss_cost, scores, wait_cost
from stmpc_gym._kernel.controller.lookup import best_action
from stmpc_gym._kernel.controller.observation import unsquash
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.linear import quick_dot
from stmpc_gym._kernel.pointers import Array, Pointer, at, int64, record, split, view
from stmpc_gym._kernel.schedulers.mismatch import rate_change, saturation_cost, state_after
from stmpc_gym._kernel.schedulers.seen import Seen, age_of, read
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation

NO_LEVELS = np.empty((0, 0))


class _Scratch(NamedTuple):
    """About one loop. Each buffer has room for a square matrix."""

    now: Pointer  # its prediction
    held: Pointer  # its input
    x: Pointer  # its prediction at the coming decision
    moment: Pointer  # the expectation of x x' there
    wanted: Pointer  # the input that its gain asks for there


def new_scratch(model: Model) -> FloatArray:
    return np.empty((len(_Scratch._fields), int(model.network["widest"]) ** 2))


def choose(model: Model, observations: Observation, masks: BoolArray) -> IntArray:
    """The actions that `roll_out` takes."""
    actions = np.empty(len(observations), np.int64)
    _choose(
        model[:], observations, NO_LEVELS, masks.view(np.int8), np.empty(model.network["widest"]), actions
    )
    return actions


def wait_costs(model: Model, observations: Observation, levels: FloatArray) -> FloatArray:
    """(batch, actions): each wait's advantage to the deciding loop."""
    costs = np.empty((len(observations), model.network["actions"]))
    _wait_costs(model[:], observations, levels, new_scratch(model), costs)
    return costs


@entry
def _choose(
    arrays: tuple, observations: Array, levels: Array, masks: Array, x: Array, actions: Array
) -> None:
    model = view(Model, arrays, None)
    network = model.network
    for row in range(len(actions)):
        seen = read(network, observations, levels, row)
        loop = record(model.loops, seen.loop)
        for i in range(loop.states):
            x[i] = unsquash(seen.values[network.sample_at + i])
        first = network.horizon - seen.left == loop.first_slot if loop.first_slot else seen.remaining == 1
        table = scores(model, loop, age_of(network, seen, seen.loop), first)
        actions[row] = best_action(loop.states, model, table, at(x, 0), at(masks, row * network.actions))


@entry
def _wait_costs(arrays: tuple, observations: Array, levels: Array, scratch: Array, out: Array) -> None:
    model = view(Model, arrays, None)
    for row in range(len(out)):
        seen = read(model.network, observations, levels, row)
        expect(model, seen, seen.loop, int64(0), at(out, row * out.shape[1]), at(scratch, 0))


@no_inline
def expect(model: Model, seen: Seen, index: int, countdown: int, out: Pointer, scratch: Pointer) -> None:
    """The expected advantages of a loop's decision in `countdown` slots, from its prediction and the noise.

    If the observation comes with levels of noise, those and the input's limits are heeded.
    """
    network, loop = model.network, record(model.loops, index)
    n, countdown = loop.states, min(countdown, loop.longest_wait)
    now, held, x, moment, wanted = split(_Scratch, scratch, network.widest * network.widest)
    for i in range(n):
        now[i] = unsquash(seen.values[network.predictions_at + loop.state_at + i])
    for i in range(loop.inputs):
        held[i] = unsquash(seen.values[network.inputs_at + loop.input_at + i])
    state_after(model, loop, now, held, countdown, x)
    age, unseen, level = age_of(network, seen, index), 0, seen.levels[index] if seen.has_levels else 1.0
    if countdown > 0:  # the sample is yet to come, and is expected to arrive
        age, unseen = 0, min(age + countdown, loop.longest_wait)
    W, left = at(model.numbers, loop.lifted_W + unseen * n * n), max(seen.left - countdown, 0)
    for i in range(n):
        for j in range(n):
            moment[i * n + j] = x[i] * x[j] + level * W[i * n + j]
    _weigh(n, model, advantages(model, loop, age, left), moment, level, out)
    for action in range(network.actions if network.delivers else 0):
        out[action] += loss_cost(model, loop, age, left, model.waits[action])
    if seen.has_levels:
        change = rate_change(model, loop, level)
        for action in range(network.actions):
            if out[action] < np.inf:
                clipping = saturation_cost(model, loop, x, action, left, wanted, held, now)
                out[action] += clipping - min(model.waits[action], left) * change


@unrolled
def _weigh(n: int, model: Model, table: CostTable, moment: Pointer, level: float, out: Pointer) -> None:
    for action in range(model.network.actions):
        state_cost = quick_dot(n * n, at(table.P, action * n * n), moment)
        out[action] = wait_cost(table, action, model.waits[action], level, state_cost)
