"""Transfer functions as well-scaled state-space matrices, checked against their frequency response."""

import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._formats.arrays import MAX_STATES
from stmpc_gym._formats.outputs import setpoint_keys
from stmpc_gym._numerics.units import reachable_basis
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import number

Fractions = list[
    list[tuple[np.ndarray, np.ndarray]]
]  # by output and input: descending powers, top and bottom
Matrices = tuple[FloatArray, FloatArray, FloatArray]

_HARMLESS = 2**16  # a smaller spread of the states' sizes is left as it is
_PER_STATE = ("Q", "E", "C", "K", "initial_range", "initial_state", "trip")
_TOLERANCE = 1e-6  # of the frequency response, relative
_LARGEST_ERROR = 1e-3  # that is accepted if no realisation is within the tolerance
_USE_STATES = (
    "Give the plant in state-space form. Or make the loop without that key, look at its A and B, and add the "
    "key with dataclasses.replace."
)


class Realisation(NamedTuple):
    A: FloatArray
    B: FloatArray
    C: FloatArray
    keys: dict[str, Any]  # of the loop, which its output and its input imply


def realised(fractions: Fractions, continuous: bool, keys: Mapping[str, Any]) -> Realisation:
    """Realise one path in the controllable canonical form, and several minimally.

    `keys` are the loop's others. Those that speak of single states are refused where the user cannot know
    what the states are.
    """
    specific = [key for key in _PER_STATE if _is_per_state(keys.get(key))]
    A, B, C = _matrices(fractions, continuous, specific)
    if "K" in specific and len(A) > 1:
        raise InputError(f"K would act on states that are not y and its derivatives. {_USE_STATES}")

    implied: dict[str, Any] = {} if "E" in keys else {"E": "input"}
    if not keys.keys() & {"initial_state", "initial_variance", "initial_range"}:
        implied["initial_variance"] = 0.0
    is_direct = [any(_has_direct_term(*fraction) for fraction in row) for row in fractions]
    implied |= setpoint_keys(keys, C, is_direct, has_states=False)
    if "Q" not in specific:
        if any(is_direct):
            raise InputError(
                "its input acts on its output at once, so Q cannot weigh that. Give Q as a matrix."
            )
        implied["Q"] = number("Q", keys.get("Q", 1.0)) * C.T @ C
    return Realisation(A, B, C, implied)


def _is_per_state(value: Any) -> bool:
    """Whether a key has more than a number, which YAML may give as text."""
    if isinstance(value, str):
        return not re.fullmatch(r"[-+\d.e]+|input", value.strip().lower())
    return not isinstance(value, Real | None)


def _has_direct_term(top: np.ndarray, bottom: np.ndarray) -> bool:
    return len(np.trim_zeros(np.ravel(top), "f")) == len(np.trim_zeros(np.ravel(bottom), "f"))


def _matrices(fractions: Fractions, continuous: bool, specific: list[str]) -> Matrices:
    """Find the smallest realisation that has the frequency response."""
    paths = [[_proper(*fraction) for fraction in row] for row in fractions]
    candidates = sorted(_candidates(paths, specific), key=lambda matrices: len(matrices[0]))
    points = _points(paths, continuous)
    with np.errstate(all="ignore"):
        wanted = np.array([[np.polyval(t, points) / np.polyval(b, points) for t, b in row] for row in paths])
    errors = []
    for matrices in candidates:
        errors.append(_error(matrices, points, wanted.transpose(2, 0, 1)))
        if errors[-1] < _TOLERANCE:
            return matrices
    if min(errors) > _LARGEST_ERROR:
        raise InputError(
            f"the transfer function's realisation misses its frequency response by {min(errors):.1e} of it, "
            "since its coefficients are ill-conditioned. Give the model in state-space form."
        )
    return candidates[int(np.argmin(errors))]


def _proper(top: np.ndarray, bottom: np.ndarray) -> tuple[FloatArray, FloatArray]:
    """Without the direct term, and with a leading 1 below."""
    if np.iscomplexobj(top) or np.iscomplexobj(bottom) or not np.isfinite(np.append(top, bottom)).all():
        raise InputError("a coefficient is not a finite real number.")
    top, bottom = (np.trim_zeros(np.array(part, dtype=float).ravel(), "f") for part in (top, bottom))
    if len(top) > len(bottom) or not len(bottom):
        raise InputError(
            "it has no state-space form, since it is improper: its numerator has the higher degree."
        )
    if not len(top):
        return np.zeros(0), np.ones(1)
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    return (top - top[0] * bottom)[1:], bottom


def _candidates(paths: Fractions, specific: list[str]) -> Iterator[Matrices]:
    """The realisation of all paths side by side, and its reductions. What counts as 0 is found by trying."""
    from scipy.linalg import block_diag

    outputs, inputs = np.eye(len(paths)), np.eye(len(paths[0]))
    blocks = [
        (
            np.vstack([-bottom[1:], np.eye(len(top) - 1, len(top))]),
            np.outer(np.eye(len(top))[0], u),
            np.outer(y, top),
        )
        for y, row in zip(outputs, paths, strict=True)
        for u, (top, bottom) in zip(inputs, row, strict=True)
        if len(top)
    ]
    if not 0 < (states := sum(len(block[0]) for block in blocks)) <= MAX_STATES:
        raise InputError(f"it has {states} states, but must have from 1 to the limit of {MAX_STATES}.")
    As, Bs, Cs = zip(*map(_balanced, blocks), strict=True)
    if specific and any(A is not block[0] for A, block in zip(As, blocks, strict=True)):
        raise InputError(
            f"{', '.join(specific)} would apply to states that are rescaled to like sizes. {_USE_STATES}"
        )
    whole = block_diag(*As), np.vstack(Bs), np.hstack(Cs)
    for tolerance in (1e-10, 1e-8, 1e-6, 1e-12, 1e-14) if len(blocks) > 1 else ():
        A, B, C = whole
        for _ in range(
            2
        ):  # keep what the inputs reach; then, on the transposed system, what the outputs show
            sizes = np.linalg.norm(B, axis=0)  # no input is lost for being counted in small units
            is_uneven = sizes.min() * _HARMLESS < sizes.max()
            basis = reachable_basis(A, B / np.where(sizes > 0, sizes, 1) if is_uneven else B, tolerance)
            A, B, C = (basis.T @ A @ basis).T, (C @ basis).T, (basis.T @ B).T
        if len(A):
            yield A, B, C
    yield whole


def _balanced(path: Matrices) -> Matrices:
    """With states of like size, the largest of which counts in the output's units.

    Powers of 2 round nothing.
    """
    from scipy.linalg import matrix_balance

    A, B, C = path
    linked = np.abs(A) * (1 - np.eye(len(A)))
    # An integrator at the end of the chain feeds nothing back, so it is sized as if it did, at the usual
    # speed.
    speeds = np.abs(np.linalg.eigvals(A))
    speed = np.exp(np.log(speeds[speeds > 0]).mean()) if speeds.any() else 1.0
    for state in range(len(np.trim_zeros(A[0], "b")), len(A)):
        linked[0, state] = speed ** (state + 1) * (state > 0)
    sizes = matrix_balance(linked, permute=False, separate=True)[1][0]
    if sizes.max() <= _HARMLESS * sizes.min():
        return path
    sizes = sizes / 2.0 ** np.rint(np.log2(np.abs(C * sizes).max() or 1.0))
    return A / sizes[:, None] * sizes, B / sizes[:, None], C * sizes


def _points(paths: Fractions, continuous: bool) -> np.ndarray:
    """Values of s or z around every pole and zero, a little off the axis so that none is hit."""
    roots = np.concatenate([np.roots(part) for row in paths for path in row for part in path if len(part)])
    speeds = np.abs(roots if continuous else np.log(roots[roots != 0].astype(complex)))
    speeds = speeds[speeds > 1e-12 * speeds.max(initial=0)]
    low, high = (speeds.min() / 3, 3 * speeds.max()) if len(speeds) else (0.3, 3)
    s = np.geomspace(low if continuous else min(low, 1), high if continuous else 3, 24) * np.exp(1.4j)
    return s if continuous else np.exp(s)


def _error(matrices: Matrices, points: np.ndarray, wanted: np.ndarray) -> float:
    """The largest relative error of any path. Where a path has faded to nothing, its peak sets the scale."""
    A, B, C = matrices
    found = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B)
    peaks = np.abs(wanted).max(axis=0)
    peaks = np.where(peaks > 0, peaks, np.sqrt(np.outer(peaks.max(axis=1), peaks.max(axis=0))) + 1e-200)
    return float(np.nan_to_num(np.abs(found - wanted) / (np.abs(wanted) + 1e-6 * peaks), nan=np.inf).max())
