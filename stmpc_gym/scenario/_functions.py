"""A user's function as a plant: checked, settled on its equilibrium, and linearised there."""

import inspect
import uuid
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from stmpc_gym._formats import matrices
from stmpc_gym._formats.arrays import MAX_STATES, array
from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, counted, one_of, shown, warn
from stmpc_gym._support.types import FloatArray
from stmpc_gym.scenario._derivatives import jacobian
from stmpc_gym.scenario._dynamics import Dynamics, listed


def of_function(
    function: Any, states: int, inputs: int, continuous: bool, equilibrium: Any, A: Any = None, B: Any = None
) -> Dynamics:
    """A and B, where they are given, replace the linearisation's."""
    if not callable(function):
        raise InputError(f"the function is {shown(function)}, which cannot be called.")
    states = values.integer("states", states, 1, MAX_STATES)
    inputs = values.integer("inputs", inputs, 1, MAX_STATES)
    name = getattr(function, "__name__", type(function).__name__)
    _check_arguments(name, function)
    point, continuous = checked_point(equilibrium, states, inputs), values.flag("continuous", continuous)
    dynamics = Dynamics(name, function, point, states, continuous, token=uuid.uuid4().hex)
    if not np.array_equal(dynamics(np.array(point)), dynamics(np.array(point))):
        raise InputError(
            f"{name} gives different results for the same x and u. Keep its memory in further states, and "
            "leave its noise to noise_variance."
        )
    slopes, complaints = _linearised(dynamics)
    if (settled := _settled(dynamics, slopes)) != point:
        dynamics = replace(dynamics, point=settled)
        slopes, complaints = _linearised(dynamics)
        warn(
            f"{name}: the equilibrium nearest to {_shown(point, states)} is {_shown(settled, states)}, which "
            "is used."
        )
    for field, given, letter, part in (("A", A, "x", slopes[:, :states]), ("B", B, "u", slopes[:, states:])):
        if given is not None:
            if (matrix := matrices.per_state(field, given, states)).shape != part.shape:
                raise InputError(f"{field} has shape {matrix.shape}, but {name} needs {part.shape}.")
            part[:], complaints = matrix, [each for each in complaints if f" {letter}[" not in each]
    if np.isnan(slopes).any():
        raise InputError(
            f"{name} fails, or gives NaN or infinity, right beside the equilibrium. Choose one further "
            "inside its range, or give the design model yourself, with A= and B=."
        )
    if complaints:
        warn(
            f"{name} is not smooth at its equilibrium: "
            f"{'; '.join(complaints[:6])}{'; ...' * (len(complaints) > 6)}. The design model takes the mean "
            "slope of the two sides. To choose it yourself, pass A= and B=."
        )
    return replace(dynamics, jacobian=tuple(map(tuple, slopes.tolist())), probes=dynamics.probed().tobytes())


def output_matrix(output: Any, point: FloatArray, states: int) -> FloatArray:
    """C, for the function y = output(x, u)."""
    size = np.size(output(point[:states], point[states:]))

    def f(x: FloatArray) -> FloatArray:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            return np.array(output(x, point[states:]), dtype=float).reshape(size)
        return np.full(size, np.nan)

    C, complaints = jacobian(f, point[:states], _entries("y", size), _entries("x", states))
    if complaints:
        warn(
            f"the system's output is not smooth: {'; '.join(complaints[:6])}. To choose C yourself, pass C=."
        )
    return C


def _check_arguments(name: str, function: Any) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # it does not say
        return
    try:
        signature.bind(None, None)
    except TypeError:
        call = ", ".join({"t": "0"}.get(argument, argument) for argument in signature.parameters)
        raise InputError(
            f"{name} takes ({', '.join(signature.parameters)}), but must take (x, u): the state and the "
            f"input, as arrays. Wrap it, as in lambda x, u: {name}({call})."
        ) from None


def _entries(letter: str, count: int) -> list[str]:
    return [f"{letter}[{index}]" for index in range(count)]


def _linearised(dynamics: Dynamics) -> tuple[FloatArray, list[str]]:
    n, point = dynamics.states, np.array(dynamics.point)
    with warnings.catch_warnings(action="ignore"):
        return jacobian(
            dynamics.or_nan, point, _entries("f", n), _entries("x", n) + _entries("u", len(point) - n)
        )


def _settled(dynamics: Dynamics, slopes: FloatArray) -> tuple[float, ...]:
    """The equilibrium that the point is a rounding of, by Newton's method. Inputs move only if they must."""
    given, n, slopes = np.array(dynamics.point), dynamics.states, np.nan_to_num(slopes)
    change = slopes - (0 if dynamics.continuous else np.eye(*slopes.shape))

    def residual(point: FloatArray) -> FloatArray:
        return dynamics.or_nan(point) - (0 if dynamics.continuous else point[:n])

    def is_at_rest(point: FloatArray) -> bool:
        return bool((np.abs(residual(point)) <= np.abs(slopes) @ (1e-6 * np.abs(point) + 1e-9)).all())

    if is_at_rest(given):
        return dynamics.point
    digits = [len(np.format_float_positional(entry, trim="-").partition(".")[2]) for entry in given]
    slack = np.clip(0.1 ** np.array(digits), 2e-3 * np.abs(given), 3e-2 * np.abs(given))
    for movable in (slack * (np.arange(len(given)) < n), slack):
        rows, point = np.abs(change) @ movable + np.finfo(float).tiny, given
        inverse = movable[:, None] * np.linalg.pinv(change * movable / rows[:, None], rcond=1e-9)
        with np.errstate(all="ignore"):
            for _ in range(50):
                point = point - inverse @ np.where(rows > 1e-300, residual(point) / rows, 0.0)
        if (np.abs(point - given) <= slack).all() and is_at_rest(point):
            return tuple(point.tolist())
    raise InputError(
        f"{_shown(dynamics.point, n)} is no equilibrium: the residual is {listed(residual(given))}, and none "
        "lies within the rounding of these digits. Give one, as equilibrium=(x, u)."
    )


def _shown(point: tuple[float, ...], states: int) -> str:
    return f"x = {listed(point[:states])}, u = {listed(point[states:])}"


def checked_point(given: Any, states: int, inputs: int) -> tuple[float, ...]:
    """From a state, a pair or a table of a state x and an input u, or python-control's operating point."""
    if isinstance(given, Mapping):
        table = {
            one_of("key in equilibrium", str(key).lower(), ("x", "u")): value for key, value in given.items()
        }
        given = SimpleNamespace(
            states=table.get("x", np.zeros(states)), inputs=table.get("u", np.zeros(inputs))
        )
    if hasattr(given, "states") and hasattr(given, "inputs"):
        given = given.states, given.inputs
    is_pair = isinstance(given, list | tuple) and len(given) == 2 and (states == 1 or np.size(given[0]) > 1)
    parts = given if is_pair else (np.zeros(states) if given is None else given, np.zeros(inputs))
    x, u = (array("equilibrium", part).ravel().tolist() for part in parts)
    if (len(x), len(u)) != (states, inputs):
        raise InputError(
            f"equilibrium is {shown(given)}, but must be x or (x, u), with {counted(states, 'state')} "
            f"and {counted(inputs, 'input')}."
        )
    return (*x, *u)
