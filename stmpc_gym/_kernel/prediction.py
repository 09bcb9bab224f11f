"""Predicting by a loop's nominal nonlinear plant. It needs the plant's function, but no true state."""

from stmpc_gym._kernel.compiler import entry, no_inline
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.linear import propagate, wrap_angles
from stmpc_gym._kernel.pointers import Array, Pointer, at, record, split, view
from stmpc_gym._kernel.world.integration import integrate
from stmpc_gym._kernel.world.structures import Buffers, Plants


@no_inline
def nominal_slot(model: Model, plants: Plants, buffers: Buffers, index: int, u: Pointer, x: Pointer) -> None:
    """Run x through one slot with u held, without noise.

    Where the function fails, the design model serves.
    """
    loop, plant = record(model.loops, index), record(plants.loops, index)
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
