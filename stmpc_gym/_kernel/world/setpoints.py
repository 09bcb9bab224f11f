"""Setpoints as the world makes them: their steps, and the steady states from which the cost counts."""

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.setpoints import output, steady_state
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.linear import quadratic
from stmpc_gym._kernel.pointers import Pointer, Record, at, record, split
from stmpc_gym._kernel.random import derive, normal, uniform
from stmpc_gym._kernel.world.plants import actuators_of, buffers_of, sizes_of, true_loop
from stmpc_gym._kernel.world.structures import SQUARES, Plants, Targets, TruePlants, World

_FIRST_STREAM = 2**42
_TARGETS = len(Targets._fields)


@inline
def targets_of(model: Model, true: TruePlants) -> Targets:
    return split(Targets, true.targets, model.network.states + model.network.inputs)


@no_inline
def start_setpoints(model: Model, world: World, true: TruePlants) -> None:
    """All setpoints are 0 until their first steps."""
    for i in range(_TARGETS * (model.network.states + model.network.inputs)):
        true.targets[i] = 0.0
    for index in range(model.network.loops):
        true.setpoint_streams[index] = derive(world.key[0], _FIRST_STREAM + index)
        record(world.conditions, index).steps_taken = 0


@inline
def step_setpoint(
    model: Model, plants: Plants, world: World, true: TruePlants, index: int, slot: int
) -> bool:
    """Give a loop its setpoint for this slot. Returns whether that is a step."""
    loop, plant = true_loop(model, index), record(plants.loops, index)
    condition = record(world.conditions, index)
    targets = targets_of(model, true)
    setpoint = at(targets.setpoints, loop.state_at)
    stream = at(true.setpoint_streams, index)
    if condition.steps_taken < plant.step_count:
        step = at(plants.numbers, plant.steps + condition.steps_taken * (1 + loop.tracked))
        if step[0] != slot:
            return False
        condition.steps_taken += 1
        for i in range(loop.tracked):
            setpoint[i] = step[1 + i]
    elif plant.step_probability > 0 and uniform(stream) < plant.step_probability:
        for i in range(loop.tracked):
            setpoint[i] = plants.numbers[plant.step_deviations + i] * normal(stream)
    else:
        return False
    steady_state(model, loop, setpoint, at(targets.states, loop.state_at), at(targets.inputs, loop.input_at))
    return True


@inline
def true_errors(model: Model, world: World, true: TruePlants, loop: Record, inputs: Pointer) -> None:
    """Fill the buffers `state_error` and `input_error` for a loop. `inputs` are those of all loops."""
    targets, buffers = targets_of(model, true), buffers_of(true)
    for i in range(loop.states):
        buffers.state_error[i] = world.x[loop.state_at + i] - targets.states[loop.state_at + i]
    for i in range(loop.inputs):
        buffers.input_error[i] = inputs[loop.input_at + i] - targets.inputs[loop.input_at + i]


@no_inline
def tracking_cost(model: Model, world: World, true: TruePlants, index: int) -> float:
    """A slot's cost for a loop that has a setpoint. It also adds up the squared errors of its outputs."""
    loop = true_loop(model, index)
    true_errors(model, world, true, loop, actuators_of(model, true).applied)
    x, u = buffers_of(true).state_error, buffers_of(true).input_error
    for i in range(loop.tracked):
        sizes_of(world, loop.state_at + i)[SQUARES] += output(model, loop, i, x) ** 2
    of_state = quadratic(loop.states, at(model.numbers, loop.Q), x)
    return of_state + quadratic(loop.inputs, at(model.numbers, loop.R), u)
