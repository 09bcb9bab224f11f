"""The observation: where its slices lie, and how it is written."""

from collections.abc import Callable

import numpy as np

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.setpoints import aims_of, input_errors, state_errors
from stmpc_gym._kernel.controller.structures import Controller, Model
from stmpc_gym._kernel.memory import end_to_end
from stmpc_gym._kernel.pointers import Pointer, at, no_vectorize, record
from stmpc_gym.scenario import Scenario

BOUND = 64.0  # of a squashed value; it stands for 2 ** 63
_ONE = int(np.float64(1).view(np.int64))
_BELOW_ONE = float(np.nextafter(np.float32(1), np.float32(0)))

SLICES: dict[str, Callable[[Scenario], int]] = {  # the one definition of the layout: each slice's length
    "loop": lambda s: len(s.loops),
    "sample": lambda s: max(loop.model.states for loop in s.loops),
    "predictions": lambda s: sum(loop.model.states for loop in s.loops),
    "inputs": lambda s: sum(loop.inputs for loop in s.loops),
    "ages": lambda s: len(s.loops),
    "countdowns": lambda s: len(s.loops),
    "mask": lambda s: len(s.waits),
    "remaining": lambda _: 1,
    "surprises": lambda s: 2 * len(s.loops) if s.is_mismatched else 0,
    "delivery": lambda s: len(s.waits) if s.loss_depends_on_slot else 0,
    "steady_states": lambda s: SLICES["predictions"](s) if s.uses("setpoint") else 0,
    "steady_inputs": lambda s: SLICES["inputs"](s) if s.uses("setpoint") else 0,
}


def observation_slices(scenario: Scenario) -> dict[str, slice]:
    return dict(zip(SLICES, end_to_end([length(scenario) for length in SLICES.values()]), strict=True))


@inline
def squash(x: float) -> float:
    """ObservationLayout.squash. A float's bits, read as an integer, are that piecewise linear logarithm."""
    size = abs(x)
    logarithm = 1 + (np.float64(size).view(np.int64) - _ONE) * 2.0**-52
    return np.copysign(size if size <= 2 else min(logarithm, BOUND), x)


@inline
def squash_all(count: int, values: Pointer, out: Pointer) -> None:
    if count < 8:
        for i in range(count):
            no_vectorize()
            out[i] = squash(values[i])
    else:
        for i in range(count):
            out[i] = squash(values[i])


@inline
def unsquash(y: float) -> float:
    size = abs(np.float64(y))
    power = np.int64(np.int64((size - 1) * 2.0**52) + _ONE).view(np.float64)
    return np.copysign(size if size <= 2 else power, y)


@inline
def as_observed(x: float) -> float:
    """What a policy decodes of x. Rollouts decide on this, so that they match the step-by-step path."""
    if abs(x) <= 2:  # the usual case, spared the round trip
        return np.float64(np.float32(x))
    return unsquash(np.float32(squash(x)))  # type: ignore[arg-type]


@inline
def observe(model: Model, controller: Controller, out: Pointer) -> None:
    network, slot, deciding = model.network, controller.clock.slot, controller.clock.loop
    who, sample, mask = at(out, network.loop_at), at(out, network.sample_at), at(out, network.mask_at)
    ages, countdowns = at(out, network.ages_at), at(out, network.countdowns_at)
    predictions = at(out, network.predictions_at)
    per_slot = 1 / network.longest_wait
    for index in range(network.loops):
        no_vectorize()
        progress = record(controller.progress, index)
        who[index] = index == deciding
        ages[index] = squash((slot - progress.heard) * per_slot)
        countdowns[index] = (progress.next - slot) * per_slot
    squash_all(network.states, state_errors(model, controller), predictions)
    squash_all(network.inputs, input_errors(model, controller), at(out, network.inputs_at))
    loop = record(model.loops, deciding)
    for i in range(network.predictions_at - network.sample_at):
        no_vectorize()
        sample[i] = predictions[loop.state_at + i] if i < loop.states else np.float32(0)
    for action in range(network.actions):
        no_vectorize()
        mask[action] = controller.mask[action]
    out[network.remaining_at] = remaining(model, slot)
    observe_surprises(model, controller, at(out, network.surprises_at))
    for action in range(network.actions if network.delivers else 0):
        no_vectorize()
        out[network.delivery_at + action] = (
            1 - model.numbers[loop.losses + (slot + model.waits[action]) % loop.loss_cycle]
        )


@no_inline
def observe_steady_states(model: Model, controller: Controller, out: Pointer) -> None:
    """Add to `observe` what a network with setpoints shows."""
    network, aims = model.network, aims_of(model, controller)
    for i in range(network.states):
        out[network.steady_states_at + i] = squash(aims.states[i])
    for i in range(network.inputs):
        out[network.steady_inputs_at + i] = squash(aims.inputs[i])


@inline
def remaining(model: Model, slot: int) -> float:
    """The share of the episode that is left. In float32 it is 1 at slot 0 only."""
    return min(1 - slot / model.network.horizon, _BELOW_ONE) if slot else 1.0


@inline
def observe_surprises(model: Model, controller: Controller, out: Pointer) -> None:
    for index in range(model.network.loops if model.network.mismatched else 0):
        no_vectorize()
        progress, pair = record(controller.progress, index), at(out, 2 * index)
        pair[0], pair[1] = squash(progress.nis), squash(progress.mean_nis)
