"""The system objects of MATLAB and Octave, as state-space matrices."""

from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._formats.arrays import MAX_STATES, array
from stmpc_gym._formats.workspace import Other, kind_of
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


def read_system(properties: dict[str, Any]) -> System:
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
    else:
        A, B, C = _realised(_fractions(model, ascending=kind == "idtf" and sample != 0))
    unit = _find(properties, "timeunit")
    unit = unit if isinstance(unit, str) and unit else "seconds"
    if unit not in _SECONDS:
        raise InputError(f"its time unit is {unit}. Convert it with chgTimeUnit(sys, 'seconds').")
    delay, seconds = _delay(_find(data, "delay"), model), _SECONDS[unit]
    if sample:
        return System(A, B, C, sample * seconds, delay)
    return System(A / seconds, B / seconds, C, 0.0, delay and delay * seconds)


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


def _cells(value: Any) -> list[list[Any]]:
    return value if isinstance(value, list) else [[value]]


def _fractions(model: Any, ascending: bool) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """Each output's and input's numerator and denominator, in descending powers."""
    if (gains := _find(model, "k")) is not None:
        roots = zip(_cells(_find(model, "z")), _cells(_find(model, "p")), _numbers(gains), strict=True)
        return [[(k * _expanded(z), _expanded(p)) for z, p, k in zip(*row, strict=True)] for row in roots]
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


def _expanded(roots: Any) -> np.ndarray:
    return np.atleast_1d(np.poly(_numbers(roots).ravel())).real


def _realised(paths: list[list[tuple[np.ndarray, np.ndarray]]]) -> tuple[FloatArray, ...]:
    """The controllable canonical form of each path; of several paths, a minimal realisation of them all."""
    from scipy.linalg import block_diag

    blocks, outputs, inputs = [], np.eye(len(paths)), np.eye(len(paths[0]))
    for output, row in zip(outputs, paths, strict=True):
        for source, fraction in zip(inputs, row, strict=True):
            top, bottom = (np.trim_zeros(array("a coefficient", part), "f") for part in fraction)
            if len(top) > len(bottom):
                raise InputError("it is improper: its numerator has the higher degree.")
            if len(top) and (order := len(bottom) - 1):
                top, bottom = np.pad(top, (order + 1 - len(top), 0)) / bottom[0], bottom / bottom[0]
                A = np.vstack([-bottom[1:], np.eye(order - 1, order)])
                blocks.append(
                    (A, np.outer(np.eye(order)[0], source), np.outer(output, (top - top[0] * bottom)[1:]))
                )
    if not 0 < (states := sum(len(block[0]) for block in blocks)) <= MAX_STATES:
        raise InputError(f"it has {states} states, but must have from 1 to the limit of {MAX_STATES}.")
    As, Bs, Cs = zip(*blocks, strict=True)
    A, B, C = block_diag(*As), np.vstack(Bs), np.hstack(Cs)
    if len(blocks) > 1:
        # Keep what the inputs reach; then, on the transposed system, what the outputs show.
        for _ in range(2):
            basis = _reached(A, B)
            A, B, C = (basis.T @ A @ basis).T, (C @ basis).T, (basis.T @ B).T
    return A, B, C


def _reached(A: FloatArray, B: FloatArray) -> FloatArray:
    basis, fresh, scale = np.empty((len(A), 0)), B, np.linalg.norm(B, 2)
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        vectors, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        new = vectors[:, sizes > 1e-10 * scale]
        basis, fresh, scale = np.hstack([basis, new]), A @ new, np.linalg.norm(A, 2)
    return np.eye(len(A)) if basis.shape[1] == len(A) else basis


def _delay(delays: Any, model: Any) -> float | None:
    if (internal := _find(delays, "internal")) is not None and _numbers(internal).any():
        return None
    own = [_find(path, "iodelay") for row in _cells(model) for path in row]
    groups = [[_find(delays, name)] for name in ("input", "output", "io")] + [own]
    found = [
        np.concatenate([_numbers(part).ravel() for part in g])
        for g in groups
        if all(part is not None for part in g)
    ]
    found = [values for values in found if values.size]
    return None if any(np.ptp(values) for values in found) else float(sum(values[0] for values in found))
