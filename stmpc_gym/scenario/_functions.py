"""A user's plant, as a function or as a system object of python-control or SciPy: checked and linearised."""

import math
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._formats import matrices
from stmpc_gym._formats.arrays import MAX_STATES, array
from stmpc_gym._formats.outputs import setpoint_keys
from stmpc_gym._formats.transfer import Fractions, realised
from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, counted, one_of, shown, warn
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import positive, signature_of
from stmpc_gym.scenario._dynamics import Dynamics, listed

_TOLERANCE = 3e-3  # of a slope's error bound, which is about three times its usual error
_FINE = 1e-3  # stairs narrower than this share of the variable are rounding, and wider ones are meant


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
        signature = signature_of(function)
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


def system_keys(system: Any, given: dict[str, Any]) -> tuple[Dynamics | None, dict[str, Any]]:
    keys, from_control = dict(given), hasattr(system, "isdtime")
    if hasattr(system, "gain") and hasattr(system, "to_tf"):
        system = system.to_tf()
    if not (hasattr(system, "dt") and any(hasattr(system, part) for part in ("A", "den", "updfcn"))):
        raise InputError(
            f"a {type(system).__name__} is not a linear or nonlinear system of python-control or "
            "scipy.signal."
        )
    if from_control and system.dt is None:
        if "continuous" not in keys:
            raise InputError("the system's dt is None. Pass continuous=True or continuous=False.")
    elif keys.setdefault("continuous", not system.dt) != (not system.dt):
        raise InputError(f"continuous={keys['continuous']} contradicts the system's dt of {system.dt}.")
    if system.dt and system.dt is not True:  # True: discrete, with any sample time
        stated = positive("sample_seconds", keys.get("sample_seconds") or system.dt)
        if not math.isclose(stated, system.dt, rel_tol=1e-6):
            raise InputError(f"sample_seconds={stated:g} contradicts the system's dt of {system.dt:g}.")
        keys["sample_seconds"] = system.dt
    for key, attribute in (("state_names", "state_labels"), ("input_names", "input_labels")):
        if (labels := getattr(system, attribute, None)) and not labels[0].endswith("[0]"):
            keys.setdefault(key, labels)
    senses = keys.get("measurement_variance") is not None and "C" not in keys
    if hasattr(system, "A") or hasattr(system, "den"):
        if keys.keys() & {"A", "B"}:
            raise InputError("a linear system brings its own A and B. Leave those out.")
        if hasattr(system, "A"):
            A, B, C = system.A, system.B, system.C
            keys |= setpoint_keys(keys, C, np.atleast_2d(system.D).any(axis=1), has_states=True)
        else:
            A, B, C, implied = realised(_fractions(system), keys["continuous"], keys)
            keys |= implied
        return None, keys | {"A": A, "B": B} | ({"C": C} if senses else {})
    if not (system.nstates and system.ninputs):
        raise InputError(
            "the system must say how many states and inputs it has, and have one of each at least."
        )

    def update(x: Any, u: Any) -> Any:
        return system.dynamics(0.0, x, u)

    update.__name__ = str(system.name)
    own = [keys.pop(key, None) for key in ("equilibrium", "A", "B")]
    dynamics = of_function(update, system.nstates, system.ninputs, keys["continuous"], *own)
    if senses:
        try:
            keys["C"] = output_matrix(
                lambda x, u: system.output(0.0, x, u), np.array(dynamics.point), system.nstates
            )
        except Exception as error:
            raise InputError(f"the system's outputs cannot be linearised: {error}") from None
    return dynamics, keys


def _fractions(system: Any) -> Fractions:
    if hasattr(system, "isdtime"):
        return [list(zip(*row, strict=True)) for row in zip(system.num, system.den, strict=True)]
    return [[(top, system.den)] for top in np.atleast_2d(system.num)]


class _Slope(NamedTuple):
    value: float
    error: float
    spread: float  # between neighbouring steps
    reach: float  # the step at which agreement ended; 0 if it never did

    @property
    def margin(self) -> float:
        return 3 * self.error + 4 * self.spread


def jacobian(
    f: Callable[[FloatArray], FloatArray], point: FloatArray, rows: Sequence[str], columns: Sequence[str]
) -> tuple[FloatArray, list[str]]:
    """The slopes of f at `point`, and in words each entry that has none. f gives NaN where it fails.

    No step size suits every function: too long a step meets its curvature, and too short a one its rounding.
    So each slope is taken at every power of two, each with the error that rounding allows it. From the
    shortest step upward, they count for as long as they all agree, and the most precise of those is kept
    (Lepski's rule).
    """
    centre, matrix, complaints = f(point), np.zeros((len(rows), len(point))), []
    for j, unit in enumerate(np.eye(len(point))):
        size, scale = abs(point[j]), max(abs(point[j]), 1.0)
        steps = 2.0 ** np.arange(np.floor(np.log2(max(size * 2.0**-44, 2.0**-64))), np.log2(scale) + 17)
        up, down = (np.array([f(point + side * step * unit) for step in steps]) for side in (1, -1))
        for i in np.flatnonzero(((up != centre) | (down != centre)).any(axis=0)).tolist():
            line = _Line(lambda t: f(point + t * unit)[i], size, steps, up[:, i], down[:, i])  # noqa: B023
            with np.errstate(all="ignore"):
                matrix[i, j], complaint = line.slope(centre[i])
            if complaint:
                complaints.append(f"{rows[i]} {complaint.format(columns[j])}")
    return matrix + 0.0, complaints


class _Line:
    """One output along one variable: at plus and minus each step, and anywhere else through `along`."""

    def __init__(
        self,
        along: Callable[[float], float],
        size: float,
        steps: FloatArray,
        up: FloatArray,
        down: FloatArray,
    ) -> None:
        self._along, self._size, self._steps, self._up, self._down = along, size, steps, up, down
        known = np.append(up, down)[np.isfinite(np.append(up, down))]
        with np.errstate(over="ignore"):
            self._eps = 2.0**-23 if np.array_equal(known, known.astype(np.float32)) else 2.0**-52
        self._hidden = 0.0  # rounding that the values do not show, as in (300 + x) - 300
        self._stair = 0.0  # the width of stairs that are meant, as in int(x)

    def slope(self, centre: float) -> tuple[float, str]:
        """The slope, and what is wrong with it, with {} for the variable."""
        h, up, down = self._steps, self._up, self._down
        if not np.isfinite([up[:5], down[:5]]).all():
            return np.nan, ""
        right, left = (
            self._agreed(side * (8 * np.diff(f)[:-1] - 2 * np.diff(f)[1:]) / (4 * h[:-2]), 5, f)
            for side, f in ((1, up), (-1, down))
        )
        near = np.searchsorted(h, 1e-4 * max(self._size, 1.0))
        least = 100 * self._rounding(up)[0] + 1e-9 * np.nan_to_num(abs(up[near] - down[near]))
        if any(abs(f[0] - centre) > max(least, 1.5 / 16 * abs(f[4] - centre)) for f in (up, down)):
            if all(
                side.margin <= 0.1 * abs(side.value) or abs(side.value) * h[0] < least / 100
                for side in (left, right)
            ):
                return (_or_zero(left) + _or_zero(right)) / 2, "jumps with {}"
            return (up[near] - down[near]) / (2 * h[near]), "has an infinite slope in {}"
        if abs(right.value - left.value) > max(right.margin + left.margin, 1e-3 * abs(right.value)):
            sides = _or_zero(left), _or_zero(right)
            return sum(sides) / 2, f"has a corner in {{}}, with the slopes {sides[0]:.4g} and {sides[1]:.4g}"
        rise = up - down
        central = self._agreed((8 * rise[:-2] - rise[1:-1]) / (12 * h[:-2]), 1.5, np.fmax(abs(up), abs(down)))
        if not _or_zero(central):
            return (
                0.0,
                f"moves with {{}} only in stairs, about {self._stair:.1g} apart" if self._stair else "",
            )
        if (share := (central.error + central.spread / 4) / abs(central.value)) > _TOLERANCE:
            return central.value, f"has a slope in {{}} that rounding leaves {share:.1%} uncertain"
        return central.value, ""

    def _rounding(self, values: FloatArray) -> FloatArray:
        """Per step: of the values, and of the variable."""
        secants = np.nan_to_num(np.abs(np.diff(values, prepend=values[0])) / (self._steps / 2))
        return self._eps * (np.abs(values) + secants * (self._size + self._steps)) + self._hidden

    def _agreed(self, slopes: FloatArray, gain: float, values: FloatArray) -> _Slope:
        """`gain` is how much an estimate magnifies the rounding of the values."""
        for _ in range(8):
            errors = gain * np.fmax.accumulate(self._rounding(values))[2:] / self._steps[:-2]
            agree = np.maximum.accumulate(slopes - errors) <= np.minimum.accumulate(slopes + errors)
            end = len(slopes) if agree.all() else int(agree.argmin())
            best = max(end - 2, 0) - int(errors[max(end - 2, 0) :: -1].argmin())
            reach = 4 * self._steps[end] if end < len(slopes) else 0.0
            result = _Slope(slopes[best], errors[best], abs(slopes[best + 1] - slopes[best]), reach)
            if not reach:
                break
            # Agreement also ends where rounding is worse than was thought. The function then has stairs.
            jump, height = self._jump(2 * reach, 4.5 * reach)
            if not jump > self._hidden + 2 * self._eps * height:
                break
            if jump < 2.0**-21 * height:
                self._eps = 2 * jump / height
            elif reach <= 4 * _FINE * max(self._size, 1.0):
                self._hidden = 1.5 * jump
            else:
                self._stair = reach / 4
                break
        return result

    def _jump(self, start: float, stop: float) -> tuple[float, float]:
        """The jump that following the steepest rise or fall ends at, and the size of the values there."""
        jumps = []
        for sign in (1, -1):
            (a, low), (b, high) = ((t, sign * self._along(t)) for t in (start, stop))
            slope = (high - low) / (b - a)
            while b - a > 2.0**-48 * stop + 2.0**-51 * self._size:
                middle = (a + b) / 2
                value = sign * self._along(middle)
                a, low, b, high = (
                    (a, low, middle, value) if value - low > high - value else (middle, value, b, high)
                )
            jumps.append((abs(high - low - slope * (b - a)), max(abs(low), abs(high))))
        return max(jumps)


def _or_zero(slope: _Slope) -> float:
    return slope.value if abs(slope.value) > slope.margin else 0.0
