"""What the controller does: it starts, decides, predicts, receives samples and hears of trips."""

from typing import Any

import numpy as np

from stmpc_gym._kernel.compiler import inline, no_inline, unrolled
from stmpc_gym._kernel.controller.calendar import book, offer_waits, reserve
from stmpc_gym._kernel.controller.costs import apply_shield
from stmpc_gym._kernel.controller.setpoints import aims_of, state_errors
from stmpc_gym._kernel.controller.structures import RUNNING, Aims, Controller, Model
from stmpc_gym._kernel.linear import dot, propagate, quadratic, wrap_angles
from stmpc_gym._kernel.pointers import Pointer, Record, at, int64, no_vectorize, record

_LARGEST_NIS, _FADING = 1e30, 0.5
_AIMS = len(Aims._fields)


@no_inline
def start(model: Model, controller: Controller, states: Pointer) -> int:
    """Go to slot 0, with the states of the loops that are sampled there. Returns the first of those loops.

    The others are predicted to be at rest, and hold their first slots.
    """
    network, clock, due = model.network, controller.clock, model.network.loops
    clock.status, clock.slot, clock.reported_slot = RUNNING, 0, 0
    for cell in range(network.cells):
        controller.calendar[cell] = 0
    for i in range(network.tracks * _AIMS * (network.states + network.inputs)):
        controller.aims[i] = 0.0
    for i in range(network.states if network.rows else 0):
        controller.samples[i] = 0.0
    for index in range(network.loops - 1, -1, -1):
        loop, progress = record(model.loops, index), record(controller.progress, index)
        restart(controller, loop, progress, loop.first_slot)
        progress.next, progress.phase = loop.first_slot, loop.first_slot % loop.cycle
        progress.heard = progress.decided = progress.decisions = progress.repairs = 0
        progress.planned, progress.follower = loop.start_action, due
        progress.nis = progress.mean_nis = 1.0
        if loop.first_slot:
            book(network, controller.calendar, loop, progress.phase, int64(1))
        else:
            due = index
            for i in range(loop.state_at, loop.state_at + loop.states):
                controller.predicted[i] = states[i]
    return due


@inline
def offer(model: Model, controller: Controller) -> None:
    """Work out the deciding loop's mask."""
    offer_waits(model, controller)
    if model.network.shielded:
        apply_shield(model, controller)


@inline
def decide(model: Model, controller: Controller, action: int, inputs: Pointer, given: bool) -> None:
    """Apply a feasible action: book its slot, and hold its gain's input, or `inputs` if they are `given`.

    Either counts from the steady input.
    """
    loop = record(model.loops, controller.clock.loop)
    _hold_input(loop.states, model, controller, loop, action, inputs, given)
    reserve(model, controller, action)
    progress = record(controller.progress, controller.clock.loop)
    progress.decisions += 1
    progress.decided = controller.clock.slot


@inline
def apply_gain(model: Model, controller: Controller, loop: Record, action: int) -> None:
    """Hold the input of this action's gain for the loop's prediction, and book nothing."""
    _hold_input(loop.states, model, controller, loop, action, controller.u, np.bool_(False))


@no_inline
def keep_input(model: Model, controller: Controller, loop: Record, old: Pointer) -> None:
    """The loop's command was not acknowledged, so its actuator still holds the `old` input."""
    u = at(controller.u, loop.input_at)
    for i in range(loop.inputs):
        u[i] = old[i]
    _drive(loop.states, model, controller, loop)


@unrolled
def _hold_input(
    n: int, model: Model, controller: Controller, loop: Record, action: int, inputs: Pointer, given: Any
) -> None:
    m, u = loop.inputs, at(controller.u, loop.input_at)
    if given:
        for i in range(m):
            no_vectorize()
            u[i] = inputs[i]
    else:
        feedback(n, model, loop, action, at(state_errors(model, controller), loop.state_at), u)
    if loop.tracked:
        for i in range(m):
            no_vectorize()
            u[i] += aims_of(model, controller).inputs[loop.input_at + i]
    _drive(n, model, controller, loop)


@inline
def _drive(n: int, model: Model, controller: Controller, loop: Record) -> None:
    """Keep the loop's input within its limits, and work out B u."""
    m, u, B = loop.inputs, at(controller.u, loop.input_at), at(model.numbers, loop.B)
    if loop.limited:
        clip(model, loop, u, u)
    drive = at(controller.drive, loop.state_at)
    if m == 1:  # the usual case, spared the inner loops
        for i in range(n):
            drive[i] = B[i] * u[0]
    else:
        for i in range(n):
            drive[i] = dot(m, at(B, i * m), u)


@inline
def feedback(n: int, model: Model, loop: Record, action: int, x: Pointer, u: Pointer) -> None:
    """u = -L x, with the gain of this action's wait."""
    L = at(model.numbers, loop.L + action * loop.inputs * n)
    for i in range(loop.inputs):
        u[i] = -dot(n, at(L, i * n), x)


@no_inline
def clip(model: Model, loop: Record, wanted: Pointer, u: Pointer) -> bool:
    """u = the input nearest to `wanted` within a limited loop's limits. Returns whether they differ."""
    limits, clipped = at(model.numbers, loop.input_bounds), False
    for i in range(loop.inputs):
        allowed = min(max(wanted[i], limits[i]), limits[loop.inputs + i])
        clipped |= allowed != wanted[i]
        u[i] = allowed
    return clipped


@inline
def predict(n: int, model: Model, controller: Controller, loop: Record) -> None:
    """Run the loop's prediction through one slot."""
    predicted, drive = at(controller.predicted, loop.state_at), at(controller.drive, loop.state_at)
    propagate(n, at(model.numbers, loop.A), predicted, drive, controller.scratch)


@inline
def receive(
    n: int, controller: Controller, loop: Record, progress: Record, sample: Pointer, arrives: bool
) -> None:
    """Take the sample of the loop's booked slot, if it arrives. A branch on that would be mispredicted."""
    predicted = at(controller.predicted, loop.state_at)
    for i in range(n):
        predicted[i] = sample[i] if arrives else predicted[i]
    progress.heard = progress.next if arrives else progress.heard


@inline
def measured(model: Model, loop: Record) -> int:
    """How many entries of a sample count.

    The inputs on their way are not measured. They are the controller's own, if it knows the limits.
    """
    return loop.plant_states if model.network.others_at else loop.states


@inline
def weigh_innovation(
    model: Model, controller: Controller, loop: Record, progress: Record, sample: Pointer
) -> None:
    """Before `receive`: note how far the sample lies from its prediction, against what was to be expected."""
    n, innovation = loop.states, controller.scratch
    age = min(progress.next - max(progress.heard, progress.restarted), loop.oldest_whitened)
    if age:
        for i in range(n):
            innovation[i] = sample[i] - controller.predicted[loop.state_at + i]
        wrap_angles(loop.angle_count, at(model.numbers, loop.angles), innovation)
        nis = quadratic(n, at(model.numbers, loop.whitening + age * n * n), innovation)
        progress.nis = min(max(nis, 0.0), _LARGEST_NIS)
        progress.mean_nis += _FADING * (progress.nis - progress.mean_nis)


@inline
def restart(controller: Controller, loop: Record, progress: Record, slot: int) -> None:
    """The loop has tripped, and is at rest from this slot on. Its booking stands."""
    for i in range(loop.states):
        controller.predicted[loop.state_at + i] = controller.drive[loop.state_at + i] = 0.0
    for i in range(loop.inputs):
        controller.u[loop.input_at + i] = 0.0
    progress.restarted = slot


@inline
def next_due(model: Model, controller: Controller) -> int:
    due = 0
    for index in range(1, model.network.loops):
        if record(controller.progress, index).next < record(controller.progress, due).next:
            due = index
    return due
