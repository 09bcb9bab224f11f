"""Setpoints as the controller meets them: it takes a new one, wakes its loop, and aims at a steady state."""

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.calendar import book_sooner
from stmpc_gym._kernel.controller.structures import Aims, Controller, Model
from stmpc_gym._kernel.linear import dot
from stmpc_gym._kernel.pointers import Pointer, Record, at, record, split


@inline
def aims_of(model: Model, controller: Controller) -> Aims:
    return split(Aims, controller.aims, model.network.states + model.network.inputs)


@inline
def state_errors(model: Model, controller: Controller) -> Pointer:
    """All loops' predictions, as decisions see them: counted from their steady states."""
    return aims_of(model, controller).state_errors if model.network.tracks else controller.predicted


@inline
def input_errors(model: Model, controller: Controller) -> Pointer:
    """The same for the inputs that are held."""
    return aims_of(model, controller).input_errors if model.network.tracks else controller.u


@inline
def steady_state(model: Model, loop: Record, setpoint: Pointer, x: Pointer, u: Pointer) -> None:
    """x and u become the steady state and the steady input of a loop that has a setpoint."""
    for i in range(loop.states):
        x[i] = dot(loop.tracked, at(model.numbers, loop.steady_X + i * loop.tracked), setpoint)
    for i in range(loop.inputs):
        u[i] = dot(loop.tracked, at(model.numbers, loop.steady_U + i * loop.tracked), setpoint)


@inline
def output(model: Model, loop: Record, which: int, x: Pointer) -> float:
    return dot(loop.plant_states, at(model.numbers, loop.tracked_C + which * loop.plant_states), x)


@no_inline
def take_setpoint(model: Model, controller: Controller, index: int, setpoint: Pointer) -> bool:
    """Before this slot's decisions. Returns whether the loop was woken.

    Only a change wakes it, and only once it has decided: before that, its sensor has yet to join the network.
    """
    loop = record(model.loops, index)
    known = at(aims_of(model, controller).setpoints, loop.state_at)
    is_new = False
    for i in range(loop.tracked):
        is_new |= known[i] != setpoint[i]
        known[i] = setpoint[i]
    if is_new and model.network.wakes and record(controller.progress, index).decisions:
        return book_sooner(model, controller, index)
    return False


@no_inline
def aim(model: Model, controller: Controller, first: int, end: int) -> None:
    """Work out the steady states that these loops now aim at, and how far they are from those."""
    aims = aims_of(model, controller)
    for index in range(first, end):
        loop = record(model.loops, index)
        if loop.tracked:
            aimed = controller.scratch
            for i in range(loop.tracked):
                present = output(model, loop, i, at(controller.predicted, loop.state_at))
                reach = model.numbers[loop.max_error + i]
                aimed[i] = min(max(aims.setpoints[loop.state_at + i], present - reach), present + reach)
            steady_state(model, loop, aimed, at(aims.states, loop.state_at), at(aims.inputs, loop.input_at))
        for i in range(loop.state_at, loop.state_at + loop.states):
            aims.state_errors[i] = controller.predicted[i] - aims.states[i]
        for i in range(loop.input_at, loop.input_at + loop.inputs):
            aims.input_errors[i] = controller.u[i] - aims.inputs[i]
