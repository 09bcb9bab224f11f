"""Units in which a plant's numbers are of one size, so that no check depends on those it was typed in."""

from collections.abc import Iterable

import numpy as np

from stmpc_gym._support.types import FloatArray

_HARMLESS = 2**16  # a smaller spread of sizes is left as it is


def reach(A: FloatArray, B: FloatArray) -> FloatArray:
    """How strongly B moves each state, directly or through others; 0 where no chain of entries leads."""
    paths = np.abs(A)
    paths /= max(np.abs(np.linalg.eigvals(paths)).max(), 1.0)
    sizes = np.abs(B).max(axis=1)
    for _ in range(len(A) - 1):
        before, sizes = sizes, np.maximum(sizes, np.minimum((paths * sizes).max(axis=1), 1e100))
        if np.array_equal(before, sizes):
            break
    return np.where(sizes > 1e-100, sizes, 0.0)


def reachable_basis(A: FloatArray, B: FloatArray, tolerance: float) -> FloatArray:
    """An orthonormal basis of what B reaches, directly or through A; the identity if that is all."""
    basis, fresh, scale = np.empty((len(A), 0)), B, np.linalg.norm(B, 2) if B.size else 0.0
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        vectors, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        new = vectors[:, sizes > tolerance * scale]
        basis, fresh, scale = np.hstack([basis, new]), A @ new, np.linalg.norm(A, 2)
    return np.eye(len(A)) if basis.shape[1] >= len(A) else basis


def natural_units(A: FloatArray, B: FloatArray, Q: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The size of each state and each input: powers of two, so that rescaling rounds nothing.

    A state's size lies between how strongly the inputs move it and how weakly it bears on the cost.
    """
    moved, weighed = reach(A, B), reach(A.T, np.sqrt(np.abs(Q.diagonal()))[:, None])
    with np.errstate(all="ignore"):
        up, down = np.log2(moved), -np.log2(weighed)
        both = np.isfinite(up) & np.isfinite(down)
        gap = float(np.median((down - up)[both])) if both.any() else 0.0
        states = np.where(both, (up + down) / 2, np.where(np.isfinite(up), up + gap / 2, down - gap / 2))
        states = np.where(np.isfinite(states), states, 0.0)
        inputs = -np.log2((np.abs(B) / 2 ** states[:, None]).max(axis=0))
    inputs = np.where(np.isfinite(inputs), inputs, 0.0)
    if 2 ** max(np.ptp(states), np.ptp(inputs)) < _HARMLESS:
        return np.ones(len(A)), np.ones(len(inputs))
    return 2 ** np.rint(states), 2 ** np.rint(inputs)


def wrapped(values: FloatArray, angles: Iterable[int] | None) -> FloatArray:
    """A copy in which the entries `angles` of the last axis lie in [-pi, pi)."""
    result, entries = np.array(values), list(() if angles is None else angles)
    result[..., entries] = (result[..., entries] + np.pi) % (2 * np.pi) - np.pi
    return result
