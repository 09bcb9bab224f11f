"""The linear model that gains, predictions and bounds are worked out for, and when it can be stabilised."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stmpc_gym._numerics.units import natural_units, reach
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import read_only

# The distinct eigenvalues on or outside the unit circle, and w'B for their left eigenvectors w.
Modes = tuple[NDArray[np.complex128], list[NDArray[np.complex128]]]

_SAME = 1e-7  # eigenvalues this close, relatively, count as equal
_ZERO = 1e-11  # singular values this small, relatively, count as zero


@dataclass(frozen=True, eq=False)
class DesignModel:
    """The linear model that a loop's controller is designed for; `loop.model` gives it.

    It is x+ = A x + B u + noise, at the cost x'Qx + u'Ru + floor per slot. With a sensor, x is its filter's
    estimate. With a delay, x ends with the inputs on their way, oldest first.

    Attributes:
        A: (states, states).
        B: (states, inputs).
        Q: (states, states).
        R: (inputs, inputs).
        W: (states, states), the covariance of one slot's noise.
        initial_moment: (states, states), the expectation of x(0) x(0)'.
        floor: What the filter's error costs per slot.
        J: (the plant's states, outputs), the filter's gain, if there is a sensor.
        K: (inputs, states), the loop's own gain, if it has one.
    """

    A: FloatArray
    B: FloatArray
    Q: FloatArray
    R: FloatArray
    W: FloatArray
    initial_moment: FloatArray
    floor: float = 0.0
    J: FloatArray | None = None
    K: FloatArray | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.flags.writeable:  # loops and scenarios share a model
                vars(self)[name] = frozen = value.copy(order="K")
                read_only(frozen)

    @property
    def states(self) -> int:
        """The number of states, with the inputs on their way."""
        return len(self.A)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.R)


def filtered(model: DesignModel, C: FloatArray, V: FloatArray) -> DesignModel:
    """With X the filter's Riccati solution, the estimate is driven by noise of covariance J C X."""
    from scipy.linalg import solve_discrete_are

    if reason := obstacle(unstable_modes(model.A.T, C.T), 1):
        raise InputError(
            f"(A, C) is not detectable: {reason.replace('B does not reach', 'C does not see')}. Measure more."
        )
    x, y = natural_units(model.A.T, C.T, model.W)  # filtering is control, transposed
    try:
        with warnings.catch_warnings(action="ignore"):
            xx = np.outer(x, x)
            W, V_balanced = model.W * xx, V * np.outer(y, y)
            size = (
                2.0 ** np.frexp(max(np.abs(W).max(), np.abs(V_balanced).max()))[1]
            )  # only their ratio counts
            X = solve_discrete_are(
                model.A.T / x[:, None] * x, C.T / x[:, None] * y, W / size, V_balanced / size
            )
            X *= size / xx
            J = np.linalg.solve(C @ X @ C.T + V, C @ X).T
            settles = np.abs(np.linalg.eigvals(model.A - J @ C @ model.A)).max() < 1 - 1e-12
    except (np.linalg.LinAlgError, ValueError):
        settles = False
    if not settles:
        raise InputError(
            "the sensor has no steady-state Kalman filter. Noise must reach every mode on the unit circle "
            "(see noise_variance and E), and a measurement_variance above 0 is safest."
        )
    W = J @ C @ X
    return replace(model, W=(W + W.T) / 2, floor=max(float(np.vdot(model.Q, X - W)), 0.0), J=J)


def delayed(model: DesignModel, delay: int) -> DesignModel:
    n, m, extra = model.states, model.inputs, delay * model.inputs
    A, Q, W, moment = (
        np.pad(matrix, (0, extra)) for matrix in (model.A, model.Q, model.W, model.initial_moment)
    )
    A[:n, n : n + m], A[n:, n:] = model.B, np.eye(extra, k=m)
    return replace(model, A=A, B=np.eye(n + extra, m, k=m - n - extra), Q=Q, W=W, initial_moment=moment)


def through_delay(model: DesignModel, delay: int) -> tuple[DesignModel, FloatArray, FloatArray]:
    """Split a delayed model into the undelayed one, M and S.

    From the state z, the plant is at M z when a new input first acts, and has cost z'Sz until then. So where
    the undelayed Riccati equation has the solution P, the delayed one has S + M'PM.
    """
    m = model.inputs
    n = model.states - delay * m
    A, Q, W, moment = (matrix[:n, :n] for matrix in (model.A, model.Q, model.W, model.initial_moment))
    M, S = np.eye(n, model.states), np.zeros_like(model.A)
    with np.errstate(all="ignore"):
        for _ in range(delay):
            M, S = M @ model.A, S + M.T @ Q @ M
    B = model.A[:n, n : n + m] if delay else model.B
    return replace(model, A=A, B=B, Q=Q, W=W, initial_moment=moment, K=None), M, S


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


def zero_order_hold(A: FloatArray, B: FloatArray, seconds: float) -> tuple[FloatArray, FloatArray]:
    """Discretise a continuous model. Entries that overflow are left non-finite."""
    from scipy.linalg import expm

    n, m = B.shape
    generator = np.zeros((n + m, n + m))
    generator[:n] = np.hstack([A, B])
    with np.errstate(all="ignore"):
        held = expm(generator * seconds)
    return held[:n, :n], held[:n, n:]
