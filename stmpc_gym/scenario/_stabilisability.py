"""Whether a plant can be stabilised by an input that is held for a given period."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.units import reach

# The distinct eigenvalues on or outside the unit circle, and w'B for their left eigenvectors w.
Modes = tuple[NDArray[np.complex128], list[NDArray[np.complex128]]]

_SAME = 1e-7  # eigenvalues this close, relatively, count as equal
_ZERO = 1e-11  # singular values this small, relatively, count as zero


def obstacle(modes: Modes, period: int) -> str | None:
    """Why the pair lifted over `period` slots cannot be stabilised, or None if it can.

    This is the Hautus test on the lifted pair. The left eigenvectors of A^i are those of A, merged where
    eigenvalues have equal i-th powers, and w'B^(i) = (1 + z + ... + z^(i-1)) w'B for the eigenvalue z.
    Working with those keeps the test clear of overflow and tells the cause.
    """
    eigenvalues, rows = modes
    for index, z in enumerate(eigenvalues):
        if not _independent(rows[index]):
            return f"B does not reach the mode of A at eigenvalue {_shown(z)}"
        if abs(z - 1) > _SAME and abs(abs(z) - 1) < _SAME and abs(z**period - 1) < _SAME:
            return f"an input held for {period} slots cancels itself in the mode at eigenvalue {_shown(z)}"
        ratios = eigenvalues / z
        merged = np.flatnonzero((abs(abs(ratios) - 1) < _SAME) & (abs(np.sign(ratios) ** period - 1) < _SAME))
        if len(merged) > 1 and not _independent(np.vstack([rows[other] for other in merged])):
            names = " and ".join(_shown(eigenvalues[other]) for other in merged)
            return (
                f"the eigenvalues {names} coincide over {period} slots, and B cannot steer their modes apart"
            )
    return None


def unstable_modes(A: FloatArray, B: FloatArray) -> Modes:
    from scipy.linalg import eig

    sizes = reach(A, B)
    A = np.where(np.outer(sizes > 0, sizes == 0), 0.0, A)  # what nothing reaches keeps its modes to itself
    sizes = np.where(sizes > 0, sizes, 1.0)
    A, B = A / sizes[:, None] * sizes, B / sizes[:, None]
    B = B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    eigenvalues, left = eig(A, left=True, right=False)
    waiting = abs(eigenvalues) >= 1 - 1e-9
    distinct, rows = [], []
    while waiting.any():
        first = eigenvalues[waiting.argmax()]
        cluster = abs(eigenvalues - first) <= _SAME * abs(first)
        waiting &= ~cluster
        z, vectors = eigenvalues[cluster].mean(), left[:, cluster]
        if cluster.sum() > 1:  # a repeated eigenvalue may have fewer eigenvectors
            U, singular, _ = np.linalg.svd(A - z * np.eye(len(A)))
            vectors = U[:, -max(1, int((singular <= _ZERO * abs(z)).sum())) :]
        distinct.append(z)
        rows.append(vectors.conj().T @ B)
    return np.array(distinct, dtype=np.complex128), rows


def _independent(rows: NDArray[np.complex128]) -> bool:
    return bool(np.linalg.matrix_rank(rows, tol=_ZERO) == len(rows))


def _shown(z: complex) -> str:
    return f"{z.real:.4g}" if abs(z.imag) < 1e-9 else f"{round(z.real, 9) + 0.0:.4g}{z.imag:+.4g}j"


def gain_obstacle(model: Any, period: int) -> str | None:
    """Why u = -K x, held for `period` slots, is not stable in a design model, or None if it is."""
    A, B, K, n = model.A, model.B, model.K, model.states
    with np.errstate(all="ignore"):
        held = np.linalg.matrix_power(np.block([[A, B], [np.zeros_like(K), np.eye(len(K))]]), period)
        closed = held[:n, :n] - held[:n, n:] @ K
    radius = np.abs(np.linalg.eigvals(closed)).max() if np.isfinite(closed).all() else np.inf
    return (
        None
        if radius < 1 - 1e-9
        else f"its own gain K is unstable there, with a spectral radius of {radius:.4g}"
    )
