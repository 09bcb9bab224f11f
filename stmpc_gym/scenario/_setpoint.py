"""Setpoints: a loop's key, and the steady states that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._formats import matrices
from stmpc_gym._formats.arrays import array, size
from stmpc_gym._numerics.units import natural_units
from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.types import FloatArray
from stmpc_gym.scenario._limits import MAX_HORIZON

SETTLING = 200  # the slots that an episode lasts by default, from its last step on
_MOST_STEPS = 100_000
_DEVIATIONS = 4  # up to which a random setpoint is taken to reach
_UNREACHABLE = 1e-9  # a steady gain this small, in the plant's natural units, counts as none
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Setpoint:
    """What a loop's outputs are to follow: the value of its key `setpoint`. All counts from the equilibrium.

    Give `steps`, or else `probability` and `variance`.

    Do not compare policies on `steps`, since a schedule can be lucky and sample in just those slots. A system
    object needs no `outputs`, and for a transfer function they pick among its own. A loop without a steady
    state is refused, and so is a listed step whose steady state lies beyond a limit. A loop is not woken
    before its first sample.

    Attributes:
        outputs: The states that follow it, by index or by name. A plant of one state needs none.
        C: (outputs, states), for outputs that are no single states. By default a system object's own.
        steps: Each is a slot, and then one value per output. The setpoint is 0 until the first.
        probability: The chance per slot that a new setpoint is drawn.
        variance: Of such a draw, which is Gaussian: one number, or one per output.
        max_error: The controller aims no further than this from the present output: one number, or one per
            output. The cost still counts the whole error.
    """

    outputs: Any = None
    C: Any = None
    steps: Any = None
    probability: float | None = None
    variance: Any = None
    max_error: Any = None


class Tracking(NamedTuple):
    """A setpoint r has the steady state X r, with the input U r."""

    C: FloatArray  # (outputs, the plant's states)
    X: FloatArray  # (the design model's states, outputs)
    U: FloatArray  # (inputs, outputs)
    max_error: FloatArray  # (outputs,), infinite without one
    jumps: FloatArray  # (outputs, outputs), the mean of d d' per slot, where d is the change of r
    largest: FloatArray  # (outputs,), the size that r reaches
    names: tuple[str, ...]  # of the outputs
    states: tuple[int, ...]  # that they are, if they are single states


def checked_setpoint(given: Setpoint, state_names: Sequence[str]) -> Setpoint:
    """Give a setpoint with its values as tuples."""
    setpoint = _with_outputs(given, state_names)
    count = len(setpoint.outputs or setpoint.C)
    if given.steps is not None:
        if given.probability is not None or given.variance is not None:
            raise InputError("setpoint has steps, so it is not random. Leave out probability and variance.")
        setpoint = replace(setpoint, steps=_steps(given.steps, count))
    elif given.probability is None or given.variance is None:
        raise InputError("setpoint needs steps, or else both probability and variance.")
    else:
        probability = values.number("setpoint.probability", given.probability, 0.0, 1.0)
        variance = matrices.sizes("setpoint.variance", given.variance, count, "output")
        if not (probability and variance.any()):
            raise InputError("setpoint would never change, since its probability or its variance is 0.")
        setpoint = replace(setpoint, probability=probability, variance=tuple(variance.tolist()))
    if given.max_error is None:
        return setpoint
    max_error = matrices.limits("setpoint.max_error", given.max_error, count, "output")
    return replace(setpoint, max_error=tuple(max_error.tolist()))


def _with_outputs(given: Setpoint, state_names: Sequence[str]) -> Setpoint:
    states = len(state_names)
    if given.C is not None:
        if given.outputs is not None:
            raise InputError("setpoint has both outputs and C. Keep one of them.")
        C = matrices.per_output("setpoint.C", given.C, states)
        return replace(given, C=tuple(map(tuple, C.tolist())))
    if given.outputs is None and states > 1:
        raise InputError("setpoint needs outputs: the states that follow it, as in outputs = [0].")
    outputs = matrices.indices("setpoint.outputs", 0 if given.outputs is None else given.outputs, state_names)
    return replace(given, outputs=outputs)


def _steps(given: Any, outputs: int) -> tuple[tuple[float, ...], ...]:
    rows = np.atleast_2d(array("setpoint.steps", given, longest=_MOST_STEPS))
    if rows.shape[1] != 1 + outputs:
        raise InputError(
            f"setpoint.steps is {size(rows.shape)}, but each step must be a slot and then "
            f"{counted(outputs, 'value')}, as in [[50, {', '.join(['1.0'] * outputs)}]]."
        )
    steps = {
        values.integer("the slot of a step in setpoint.steps", slot, 0, MAX_HORIZON): levels
        for slot, *levels in rows.tolist()
    }
    if len(steps) < len(rows):
        raise InputError("setpoint.steps has two steps in one slot. Keep one of them.")
    return tuple((slot, *steps[slot]) for slot in sorted(steps))


def tracking(loop: Any) -> Tracking:
    """Work out the steady states of a discrete loop that has a setpoint."""
    setpoint: Setpoint = loop.setpoint
    if setpoint.outputs:
        C = np.eye(loop.states)[list(setpoint.outputs)]
        names = tuple(loop.labels[0][index] for index in setpoint.outputs)
    else:
        C = np.array(setpoint.C)
        names = tuple(f"y{index + 1}" for index in range(len(C)))
    X, U = _steady_states(loop.A, loop.B, loop.Q, loop.R, C)

    if setpoint.steps:
        slots, levels = np.hsplit(np.array(setpoint.steps, dtype=float), [1])
        _require_within_limits(loop, slots.ravel(), levels @ X.T, levels @ U.T)
        changes = np.diff(levels, axis=0, prepend=0)
        jumps = changes.T @ changes / (slots.max() + SETTLING)
        largest = np.abs(levels).max(axis=0)
    else:
        assert setpoint.probability is not None
        jumps = 2 * setpoint.probability * np.diag(setpoint.variance)  # from one draw to another
        largest = _DEVIATIONS * np.sqrt(setpoint.variance)

    max_error = np.array(setpoint.max_error or [np.inf] * len(C))
    arrays = C, np.vstack([X, *[U] * loop.delay]), U, max_error, jumps, largest
    values.read_only(*arrays)
    return Tracking(*arrays, names, setpoint.outputs or ())


def _steady_states(
    A: FloatArray, B: FloatArray, Q: FloatArray, R: FloatArray, C: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Find X and U with A X + B U = X and C X = I. Of several, they have the least x'Qx + u'Ru."""
    from scipy.linalg import block_diag

    states, inputs = B.shape
    outputs = len(C)
    if outputs > inputs:
        raise InputError(
            f"its setpoint has {counted(outputs, 'output')}, but {counted(inputs, 'input')} can hold only "
            "as many at any values. Name fewer outputs."
        )
    x, u = natural_units(A, B, Q + C.T @ C)
    drift = (A - np.eye(states)) / x[:, None] * x
    push = B / x[:, None] * u
    # An input counts in the unit in which it matches the drift, however short a slot is.
    strengths = np.linalg.norm(push, axis=0)
    ratios = (np.linalg.norm(drift) or 1.0) / np.where(strengths > 0, strengths, 1.0)
    units = np.concatenate([x, u * ratios])

    # A plant that can be stabilised has as many independent steady states as inputs.
    at_rest = np.linalg.svd(np.hstack([drift, push * ratios]))[2][states:].T
    sizes = np.linalg.norm(C * x, axis=1).clip(1e-300)
    gains = C * x / sizes[:, None] @ at_rest[:states]
    _, singular, directions = np.linalg.svd(gains)
    if singular.min() < _UNREACHABLE:
        raise InputError(
            "its setpoint has no steady state: no constant input holds these outputs at any values. A speed "
            "whose position is a state too is such an output. Name other outputs, or leave that state out."
        )
    steady = at_rest @ np.linalg.pinv(gains)
    free = at_rest @ directions[outputs:].T  # these change no output
    weight = block_diag(Q, R) * np.outer(units, units)
    steady -= free @ np.linalg.lstsq(free.T @ weight @ free, free.T @ weight @ steady)[0]

    steady[np.abs(steady) < _ROUNDING * np.abs(steady).max(axis=0)] = 0
    X, U = np.vsplit(steady * units[:, None] / sizes, [states])
    return X, U


def _require_within_limits(loop: Any, slots: FloatArray, states: FloatArray, inputs: FloatArray) -> None:
    """Each row of the states and the inputs is the steady state of a step."""
    limited = [("input_limit", inputs, loop.input_bounds, loop.labels[1])]
    if loop.trip:
        limited.append(("trip.limits", states, loop.trip.bounds, loop.labels[0]))
    for key, steady, (low, high), names in limited:
        slack = 1e-9 * np.abs(steady)
        for step, entry in np.argwhere((steady + slack < low) | (steady - slack > high)):
            raise InputError(
                f"its setpoint from slot {slots[step]:.0f} on needs {names[entry]} at "
                f"{steady[step, entry]:.4g}, which is beyond its {key}. Both count from the equilibrium."
            )
