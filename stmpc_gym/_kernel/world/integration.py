"""One slot of a nonlinear plant with its input held: of the true one, or of the nominal one to predict by."""

import math

import numpy as np

from stmpc_gym._kernel.compiler import entry, inline, no_inline
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.linear import propagate, wrap_angles
from stmpc_gym._kernel.pointers import Array, Pointer, Record, at, call, int64, record, split, view
from stmpc_gym._kernel.world.structures import Buffers, Plants

SOUND, NOT_FINITE, TOO_MANY_STEPS = range(3)
MOST_STEPS = 200_000  # per slot
_TIGHT, _LOOSE = 1e-8, 1e-5  # a step's error, relative to the state's distance from the equilibrium

# Dormand and Prince's pair of orders 5 and 4. Row s weighs the slopes before stage s; the last gives the
# error.
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    ]
)
STAGES = 7


@inline
def integrate(
    plants: Plants, plant: Record, buffers: Buffers, n: int, parameters: Pointer, y: Pointer
) -> int:
    """Move y, which counts from the equilibrium, under the absolute input `buffers.u`.

    Returns how that went.
    """
    point, status = at(plants.numbers, plant.point), SOUND
    for i in range(n):
        y[i] = buffers.trial[i] = point[i] + y[i]
    if plant.substeps == 0:
        call(plant.function, buffers.trial, buffers.u, parameters, y)
    elif plant.adaptive:
        status = _dormand_prince(plants, plant, buffers, n, parameters, y)
    else:
        _runge_kutta(plant, buffers, n, parameters, y)
    for i in range(n):
        y[i] -= point[i]
        status = NOT_FINITE if status == SOUND and math.isnan(y[i]) else status
    return status


@inline
def _runge_kutta(plant: Record, buffers: Buffers, n: int, parameters: Pointer, y: Pointer) -> None:
    """The classical method in equal steps, for the library's plants, whose speed is known."""
    h, trial, slope, total = plant.seconds / plant.substeps, buffers.trial, buffers.slope, buffers.slopes
    for step in range(4 * plant.substeps):
        stage = step & 3
        call(plant.function, trial, buffers.u, parameters, slope)
        for i in range(n):
            total[i] = (total[i] if stage else 0.0) + slope[i] * (2.0 if 0 < stage < 3 else 1.0)
            if stage == 3:
                y[i] = trial[i] = y[i] + h / 6 * total[i]
            else:
                trial[i] = y[i] + (h if stage == 2 else h / 2) * slope[i]


@no_inline
def _dormand_prince(
    plants: Plants, plant: Record, buffers: Buffers, n: int, parameters: Pointer, y: Pointer
) -> int:
    """With error control, for a user's function. If that fails, y becomes NaN, unless it has diverged."""
    point, sizes, slopes = at(plants.numbers, plant.point), at(plants.numbers, plant.sizes), buffers.slopes
    left, h, tolerance = plant.seconds, plant.seconds * min(4 / plant.substeps, 1.0), _TIGHT
    steps = rejected = 0
    call(plant.function, y, buffers.u, parameters, slopes)
    while steps < MOST_STEPS and h > 1e-15 * plant.seconds:
        h, error = left if h > 0.99 * left else h, 0.0
        for stage in range(1, STAGES):
            for i in range(n):
                buffers.trial[i] = y[i] + h * _weighed(slopes, n, i, stage)
            call(plant.function, buffers.trial, buffers.u, parameters, at(slopes, stage * n))
        for i in range(n):
            distance = max(abs(y[i] - point[i]), abs(buffers.trial[i] - point[i]))
            allowed = max(min(tolerance, _LOOSE) * distance, tolerance * sizes[i]) + 1e-15 * abs(y[i])
            share = abs(h * _weighed(slopes, n, i, int64(STAGES))) / allowed
            error = max(error, share) if share < math.inf else math.inf
        steps += 1
        if error <= 1:
            for i in range(n):
                y[i], slopes[i] = buffers.trial[i], slopes[(STAGES - 1) * n + i]
            left -= h
            if left == 0:
                return SOUND
        else:
            rejected += 1
        # Along a jump, steps fail often, or settle into a crawl. Errors do not add up there.
        if (error > 1 and rejected > max(20, steps // 5)) or (steps > 1000 and left > 1e4 * h):
            tolerance = min(2 * tolerance, 100 * _LOOSE)  # `sizes` are 1 % of the usual ones
        h *= min(max(0.9 * (error + 1e-10) ** -0.2, 0.1), 5.0)
    for i in range(n):
        if abs(y[i] - point[i]) > plants.numbers[plant.limits + i]:  # it escapes to infinity within the slot
            return SOUND
    y[0] = math.nan
    return TOO_MANY_STEPS if steps == MOST_STEPS else NOT_FINITE


@inline
def _weighed(slopes: Pointer, n: int, i: int, row: int) -> float:
    total = 0.0
    for stage in range(row):
        total += _TABLEAU[row, stage] * slopes[stage * n + i]
    return total


@no_inline
def nominal_slot(model: Model, plants: Plants, buffers: Buffers, index: int, u: Pointer, x: Pointer) -> None:
    """Run x through one slot with u held, without noise.

    Where the function fails, the design model serves.
    """
    loop, plant = record(model.loops, index), record(plants.loops, model.network.others_at + index)
    n, m, drive, y = loop.plant_states, loop.inputs, buffers.noise, buffers.innovation
    sound = False
    if plant.function:
        for i in range(n):
            y[i] = x[i]
        for i in range(m):
            buffers.u[i] = plants.numbers[plant.point + n + i] + (x[n + i] if loop.states > n else u[i])
        integrate(plants, plant, buffers, n, at(plants.numbers, plant.nominal + 1), y)
        sound = True
        for i in range(n):
            sound &= abs(y[i]) < 1e30
    for i in range(loop.states):
        drive[i] = 0.0
        for j in range(m):
            drive[i] += model.numbers[loop.B + i * m + j] * u[j]
    propagate(loop.states, at(model.numbers, loop.A), x, drive, buffers.trial)
    for i in range(n if sound else 0):
        x[i] = y[i]
    wrap_angles(loop.angle_count, at(model.numbers, loop.angles), x)


@entry
def nominal_slots(arrays: tuple, scratch: Array, index: int, inputs: Array, states: Array) -> None:
    """Run each row of `states` through one slot of one loop, under its row of `inputs`."""
    model, plants = view(Model, arrays[0], None), view(Plants, arrays[1], None)
    buffers = split(Buffers, at(scratch, 0), scratch.shape[1])
    for row in range(len(states)):
        nominal_slot(
            model,
            plants,
            buffers,
            index,
            at(inputs, row * inputs.shape[1]),
            at(states, row * states.shape[1]),
        )
