"""From an observation: a table's choice, and each wait's expected cost, also beyond the design model."""

import math
from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import entry, inline, no_inline, unrolled
from stmpc_gym._kernel.controller.costs import (
    CostTable,
    advantages,
    best_action,
    loss_cost,
    scores,
    wait_cost,
)
from stmpc_gym._kernel.controller.loops import clip, feedback
from stmpc_gym._kernel.controller.observation import unsquash
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.linear import dot, quadratic, quick_dot
from stmpc_gym._kernel.pointers import Array, Pointer, Record, at, int64, record, split, view
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation

NO_LEVELS = np.empty((0, 0))


class Seen(NamedTuple):
    """One observation of a batch, and what the caller believes about its noise."""

    values: Pointer  # still squashed
    loop: int  # who decides
    remaining: float  # share of the episode; exactly 1 at slot 0 only
    left: int  # slots to the horizon
    levels: Pointer  # (loops,) of each loop's noise, as a multiple of its mean
    has_levels: bool


@inline
def read(network: Record, observations: Array, levels: Array, row: int) -> Seen:
    """`levels` may be empty."""
    values, deciding = at(observations, row * network.observation_size), 0
    while deciding < network.loops - 1 and values[network.loop_at + deciding] < 0.5:
        deciding += 1
    remaining = np.float64(values[network.remaining_at])
    left = min(max(int(remaining * network.horizon + 0.5), 1), network.horizon)
    return Seen(values, deciding, remaining, left, at(levels, row * network.loops), levels.size > 0)


@inline
def age_of(network: Record, seen: Seen, loop: int) -> int:
    return int(min(max(unsquash(seen.values[network.ages_at + loop]) * network.longest_wait + 0.5, 0), 1e9))


@inline
def countdown_of(network: Record, seen: Seen, loop: int) -> int:
    slots = int(seen.values[network.countdowns_at + loop] * network.longest_wait + 0.5)
    return min(max(slots, 0), network.longest_wait)


@no_inline
def queue_up(network: Record, seen: Seen, places: int, order: Pointer, due: Pointer, load: Pointer) -> None:
    """Fill `order` with the `places` loops that decide next, and `due` with their countdowns.

    load[w] becomes the number of all loops' transmissions that are booked w slots ahead.
    """
    for slot in range(network.longest_wait + 1):
        load[slot] = 0
    count = 0
    for loop in range(network.loops):
        countdown = countdown_of(network, seen, loop)
        load[countdown] += 1
        if loop == seen.loop:
            countdown = -1
        if count < places or countdown < due[count - 1]:
            count = min(count + 1, places)
            place = count - 1
            while place > 0 and due[place - 1] > countdown:
                order[place], due[place] = order[place - 1], due[place - 1]
                place -= 1
            order[place], due[place] = loop, countdown
    due[0] = countdown_of(network, seen, seen.loop)


@no_inline
def rate_change(model: Model, loop: Record, level: float) -> float:
    """How much more the loop's best period costs per slot with `level` times its mean noise."""
    return best_rate(model, loop, level) - best_rate(model, loop, 1.0)


@inline
def best_rate(model: Model, loop: Record, level: float) -> float:
    """What the loop's best period costs per slot, with its slots' price and `level` times its mean noise."""
    noisy, least = at(model.numbers, loop.noisy), math.inf
    for action in range(model.network.actions):
        wait = model.waits[action]
        if noisy[action] < math.inf:
            least = min(least, (loop.alpha / wait + model.network.slot_price + level * noisy[action]) / wait)
    return least


@inline
def state_after(model: Model, loop: Record, x: Pointer, u: Pointer, slots: int, after: Pointer) -> None:
    """Where holding u for some slots leads from x, without noise."""
    n, m = loop.states, loop.inputs
    A, B = at(model.numbers, loop.lifted_A + slots * n * n), at(model.numbers, loop.lifted_B + slots * n * m)
    for i in range(n):
        after[i] = dot(n, at(A, i * n), x) + dot(m, at(B, i * m), u)


@no_inline
def held_cost(
    model: Model, loop: Record, x: Pointer, u: Pointer, wait: int, left: int, after: Pointer
) -> float:
    """What holding u for `wait` slots from x costs without noise, with the potential of the state `after`."""
    n, m, slots, numbers = loop.states, loop.inputs, min(wait, left), model.numbers
    total = quadratic(n, at(numbers, loop.lifted_Q + slots * n * n), x)
    total += quadratic(m, at(numbers, loop.lifted_R + slots * m * m), u)
    for i in range(n):
        total += 2 * x[i] * dot(m, at(numbers, loop.lifted_N + (slots * n + i) * m), u)
    state_after(model, loop, x, u, slots, after)
    return total + quadratic(
        n, at(numbers, loop.potential + min(left - slots, model.network.last_stage) * n * n), after
    )


@inline
def saturation_cost(
    model: Model,
    loop: Record,
    x: Pointer,
    action: int,
    left: int,
    steady: Pointer,
    wanted: Pointer,
    u: Pointer,
    after: Pointer,
) -> float:
    """What clipping adds to this action's cost. Only a loop with a setpoint reads its `steady` input.

    The last three are buffers, for two inputs and a state.
    """
    if not loop.limited:
        return 0.0
    feedback(loop.states, model, loop, action, x, wanted)
    for i in range(loop.inputs):
        u[i] = wanted[i] + steady[i] if loop.tracked else wanted[i]
    if not clip(model, loop, u, u):
        return 0.0
    for i in range(loop.inputs if loop.tracked else 0):
        u[i] -= steady[i]
    wait = model.waits[action]
    return held_cost(model, loop, x, u, wait, left, after) - held_cost(
        model, loop, x, wanted, wait, left, after
    )


class _Scratch(NamedTuple):
    """About one loop. Each buffer has room for a square matrix."""

    now: Pointer  # its prediction
    held: Pointer  # its input
    x: Pointer  # its prediction at the coming decision
    moment: Pointer  # the expectation of x x' there
    wanted: Pointer  # the input that its gain asks for there
    steady: Pointer  # its steady input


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
    now, held, x, moment, wanted, steady = split(_Scratch, scratch, network.widest * network.widest)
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
    weigh(n, model, advantages(model, loop, age, left), moment, level, out)
    for action in range(network.actions if network.delivers else 0):
        out[action] += loss_cost(model, loop, age, left, model.waits[action])
    if seen.has_levels:
        change = rate_change(model, loop, level)
        for i in range(loop.inputs if loop.tracked else 0):
            steady[i] = unsquash(seen.values[network.steady_inputs_at + loop.input_at + i])
        for action in range(network.actions):
            if out[action] < np.inf:
                clipping = saturation_cost(model, loop, x, action, left, steady, wanted, held, now)
                out[action] += clipping - min(model.waits[action], left) * change


@inline
def expected_moment(model: Model, scratch: Pointer) -> Pointer:
    """The expectation of x x' that the last call of `expect` has left in its scratch."""
    return split(_Scratch, scratch, model.network.widest * model.network.widest).moment


@unrolled
def next_moment(
    n: int,
    model: Model,
    loop: Record,
    action: int,
    level: float,
    moment: Pointer,
    scratch: Pointer,
    out: Pointer,
) -> None:
    """The expectation of x x' at the next sample: C moment C' + level W, with C = A - B L over the wait."""
    m, wait = loop.inputs, model.waits[action]
    A, B = at(model.numbers, loop.lifted_A + wait * n * n), at(model.numbers, loop.lifted_B + wait * n * m)
    W, L = at(model.numbers, loop.lifted_W + wait * n * n), at(model.numbers, loop.L + action * m * n)
    C, row = scratch, at(scratch, n * n)
    for i in range(n):
        for j in range(n):
            C[i * n + j] = A[i * n + j]
            for k in range(m):
                C[i * n + j] -= B[i * m + k] * L[k * n + j]
    for i in range(n):
        for j in range(n):
            row[j] = dot(n, at(C, i * n), at(moment, j * n))
        for j in range(n):
            out[i * n + j] = dot(n, row, at(C, j * n)) + level * W[i * n + j]


@unrolled
def weigh(n: int, model: Model, table: CostTable, moment: Pointer, level: float, out: Pointer) -> None:
    """Each wait's cost, for a sample whose x x' has the expectation `moment`."""
    for action in range(model.network.actions):
        state_cost = quick_dot(n * n, at(table.P, action * n * n), moment)
        out[action] = wait_cost(table, action, model.waits[action], level, state_cost)
