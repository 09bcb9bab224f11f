"""The system objects of MATLAB and Octave, as state-space matrices."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._formats.arrays import MAX_STATES, array
from stmpc_gym._formats.matlab import Other, kind_of
from stmpc_gym._formats.outputs import setpoint_keys
from stmpc_gym._formats.transfer import Fractions, realised
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import FloatArray

_SECONDS = {"nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, "seconds": 1, "minutes": 60}
_SECONDS |= {"hours": 3600, "days": 86_400, "weeks": 604_800}


class System(NamedTuple):
    A: FloatArray
    B: FloatArray
    C: FloatArray
    sample_seconds: float  # 0: continuous; below 0: discrete, with any sample time
    delay: float | None  # from any input to any output, in samples or seconds; None where the paths differ
    keys: dict[str, Any]  # of the loop, which the system implies


def read_system(properties: dict[str, Any], keys: Mapping[str, Any] | None = None) -> System:
    kind, data = kind_of(properties), _find(properties, "data")
    data = properties if data is None else data
    if not isinstance(data, dict):
        raise InputError("it is an array of models. Save the one that you mean as a variable of its own.")
    model = _find(data, "structure")  # an identified model keeps its parameters apart
    model = data if model is None else model
    sample = float(
        _numbers(
            next(s for s in (_find(data, "ts"), _find(_find(data, "lti"), "tsam"), 0.0) if s is not None)
        ).item()
    )
    if kind.endswith("ss"):
        A, B, C = _state_space(model)
        implied = setpoint_keys(keys or {}, C, _is_direct(model), has_states=True)
    else:
        fractions = _fractions(model, ascending=kind == "idtf" and sample != 0)
        A, B, C, implied = realised(fractions, sample == 0, keys or {})
    unit = _find(properties, "timeunit")
    unit = unit if isinstance(unit, str) and unit else "seconds"
    if unit not in _SECONDS:
        raise InputError(f"its time unit is {unit}. Convert it with chgTimeUnit(sys, 'seconds').")
    delay, seconds = _delay(_find(data, "delay"), model), _SECONDS[unit]
    if sample:
        return System(A, B, C, sample * seconds, delay, implied)
    return System(A / seconds, B / seconds, C, 0.0, delay and delay * seconds, implied)


def _find(table: Any, *names: str) -> Any:
    """A property, however this release spells it: Data_, data, A, a_."""
    keys = {key.lower().rstrip("_"): key for key in table} if isinstance(table, dict) else {}
    return next((table[keys[name]] for name in names if name in keys), None)


def _numbers(value: Any) -> np.ndarray:
    while isinstance(value, dict):  # a parameter of an identified model, or a polynomial of Octave's
        value = _find(value, "value", "poly")
    if isinstance(value, Other) and value.shape:
        raise InputError(
            f"it holds a matrix of shape {value.shape}; the limit is {MAX_STATES} rows and columns."
        )
    if not isinstance(value, np.ndarray | float):
        raise InputError(
            "its properties are not those expected. In MATLAB, save [A, B] = ssdata(sys) beside it."
        )
    return np.atleast_2d(value)


def _state_space(model: Any) -> tuple[FloatArray, ...]:
    A, B, C = (_numbers(_find(model, name)) for name in "abc")
    if not A.size:
        raise InputError("it is a static gain, with no state.")
    if (E := _find(model, "e")) is not None and (E := _numbers(E)).size:
        A, B, E = array("A", A), array("B", B), array("its descriptor matrix E", E)
        rows = np.abs(E).max(axis=1, keepdims=True) + np.finfo(float).tiny
        columns = np.abs(E / rows).max(axis=0) + np.finfo(float).tiny
        if E.shape != A.shape or len(B) != len(A) or np.linalg.matrix_rank(E / rows / columns) < len(E):
            raise InputError(
                "its descriptor matrix E is singular. Remove the algebraic states with ss(sys, 'explicit')."
            )
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return A, B, C


def _is_direct(model: Any) -> Any:
    """Say of each output of a state-space model whether the input acts on it at once."""
    D = _find(model, "d")
    return D is not None and np.atleast_2d(_numbers(D)).any(axis=1)


def _cells(value: Any) -> list[list[Any]]:
    return value if isinstance(value, list) else [[value]]


def _fractions(model: Any, ascending: bool) -> Fractions:
    """Each output's and input's numerator and denominator, in descending powers."""
    if (gains := _find(model, "k")) is not None:
        roots = zip(_cells(_find(model, "z")), _cells(_find(model, "p")), _numbers(gains), strict=True)
        return [[(k * _expanded(z), _expanded(p)) for z, p, k in zip(*row, strict=True)] for row in roots]
    if _find(model, "kp") is not None:
        return [[_process(model)]]
    if isinstance(model, list):  # an identified model has a structure per path
        return [[_fractions(path, ascending)[0][0] for path in row] for row in model]
    rows = zip(
        _cells(_find(model, "num", "numerator")), _cells(_find(model, "den", "denominator")), strict=True
    )
    pairs = [
        [(_numbers(top).ravel(), _numbers(bottom).ravel()) for top, bottom in zip(*row, strict=True)]
        for row in rows
    ]
    if ascending:  # in powers of 1 / z
        return [
            [
                (np.pad(t, (0, max(len(b) - len(t), 0))), np.pad(b, (0, max(len(t) - len(b), 0))))
                for t, b in row
            ]
            for row in pairs
        ]
    return pairs


def _process(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """An idproc: a gain, with perhaps a zero, time constants, an oscillating pair and an integrator."""

    def value(name: str) -> float:
        return 0.0 if (found := _find(model, name)) is None else float(_numbers(found).sum())

    bottom = np.array([value("tw") ** 2, 2 * value("zeta") * value("tw"), 1.0])
    for factor in (
        [value("tp1"), 1],
        [value("tp2"), 1],
        [value("tp3"), 1],
        [1, 0] if value("integration") else [1],
    ):
        bottom = np.convolve(bottom, factor)
    return value("kp") * np.array([value("tz"), 1.0]), bottom


def _expanded(roots: Any) -> np.ndarray:
    return np.atleast_1d(np.poly(_numbers(roots).ravel())).real


def _delay(delays: Any, model: Any) -> float | None:
    if (internal := _find(delays, "internal")) is not None and _numbers(internal).any():
        return None
    own = [_find(path, "iodelay", "td") for row in _cells(model) for path in row]
    groups = [[_find(delays, name)] for name in ("input", "output", "io")] + [own]
    found = [
        np.concatenate([_numbers(part).ravel() for part in g])
        for g in groups
        if all(part is not None for part in g)
    ]
    found = [values for values in found if values.size]
    return None if any(np.ptp(values) for values in found) else float(sum(values[0] for values in found))
