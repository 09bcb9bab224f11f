"""A loop over several slots with its input held, its Riccati equation, and the closed form for each wait."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are, solve_discrete_lyapunov

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.progress import uninterruptible
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym._support.values import read_only
from stmpc_gym.scenario import DesignModel

_LARGEST = 1e100  # leaves room to multiply by a squared state
_TOLERANCE = 1e-6  # relative
_EPS = np.finfo(float).eps
_CONDITION = 1e13
_DIVERGED = 1e60  # a variance


@dataclass(frozen=True)
class Lifted:
    """Entry i describes i slots: x(i) = A x + B u, at the cost x'Qx + 2 x'Nu + u'Ru, plus noise.

    These are the paper's Definition 1 and Lemma 1.
    """

    A: FloatArray  # (longest + 1, states, states)
    B: FloatArray  # (longest + 1, states, inputs)
    Q: FloatArray  # (longest + 1, states, states)
    N: FloatArray  # (longest + 1, states, inputs)
    R: FloatArray  # (longest + 1, inputs, inputs)
    W: FloatArray  # (longest + 1, states, states); covariance of the noise gathered
    noise_cost: FloatArray  # (longest + 1,); what that noise has cost on the way

    def __post_init__(self) -> None:
        read_only(*vars(self).values())

    def in_units(self, x: FloatArray, u: FloatArray) -> "Lifted":
        """The same loop with each state counted in its entry of x, and each input in its entry of u."""
        xx, rows = np.outer(x, x), x[:, None]
        with np.errstate(all="ignore"):
            A, B, N, R = self.A / rows * x, self.B / rows * u, self.N * rows * u, self.R * np.outer(u, u)
            return Lifted(A, B, self.Q * xx, N, R, self.W / xx, self.noise_cost)

    def closed_loop(self, waits: int | IntArray, L: FloatArray) -> FloatArray:
        """The map from x to x(wait) under u = -L x."""
        return self.A[waits] - self.B[waits] @ L

    def stage_cost(self, waits: int | IntArray, L: FloatArray) -> FloatArray:
        """S, with x'Sx the cost over the wait under u = -L x."""
        cross = self.N[waits] @ L
        return self.Q[waits] - cross - cross.mT + L.mT @ self.R[waits] @ L

    def cost_to_go(self, waits: int | IntArray, L: FloatArray, terminal: FloatArray) -> FloatArray:
        """The stage cost, followed by the cost x(wait)' terminal x(wait)."""
        closed = self.closed_loop(waits, L)
        return symmetric(self.stage_cost(waits, L) + closed.mT @ terminal @ closed)


def aged_covariances(model: DesignModel) -> Iterator[FloatArray]:
    """Yield the covariance of a prediction's error at the ages 0, 1, 2 and so on, without end.

    It stops growing once the loop has long diverged, so that it never overflows.
    """
    W = np.zeros_like(model.W)
    while True:
        yield W
        if W.max() < _DIVERGED:
            W = model.A @ W @ model.A.T + model.W


def lift(model: DesignModel, longest: int) -> Lifted:
    """Lift over 0..longest slots. Entries that overflow are left non-finite."""
    n, m, size = model.states, model.inputs, longest + 1
    A, Q, W = (np.zeros((size, n, n)) for _ in range(3))
    B, N, R = np.zeros((size, n, m)), np.zeros((size, n, m)), np.zeros((size, m, m))
    noise_cost, per_slot = np.zeros(size), model.W
    A[0] = np.eye(n)
    with np.errstate(all="ignore"):
        for i in range(longest):
            weighted = A[i].T @ model.Q
            Q[i + 1] = symmetric(Q[i] + weighted @ A[i])
            N[i + 1] = N[i] + weighted @ B[i]
            R[i + 1] = symmetric(R[i] + B[i].T @ model.Q @ B[i] + model.R)
            A[i + 1] = model.A @ A[i]
            B[i + 1] = model.A @ B[i] + model.B
            W[i + 1] = model.A @ W[i] @ model.A.T + per_slot
            noise_cost[i + 1] = noise_cost[i] + inner(model.Q, W[i]) + model.floor
    return Lifted(A, B, Q, N, R, W, noise_cost)


def symmetric(M: FloatArray) -> FloatArray:
    return (M + M.mT) / 2


def inner(M: FloatArray, X: FloatArray) -> FloatArray:
    """tr(M X) for symmetric matrices, or stacks of them."""
    return np.einsum("...ij,...ij->...", M, X)


def finite_gramian(closed: FloatArray, moment: FloatArray, doublings: int) -> FloatArray:
    """The sum of F^k moment F^k' over the first 2 ** doublings steps of the closed loop F."""
    for _ in range(doublings):
        moment, closed = moment + closed @ moment @ closed.T, closed @ closed
    return moment


class NumericalError(InputError):
    """Double precision cannot give a trustworthy table."""


def solve_riccati(lifted: Lifted, period: int) -> FloatArray:
    """The stabilising P of P = Q + A'PA - (A'PB + N)(R + B'PB)^-1 (A'PB + N)', lifted over `period`.

    That is the paper's Lemma 2. SciPy returns nonsense without complaint near an unstabilisable pair, so the
    residual and the closed loop's spectral radius are checked.
    """
    _require_finite(lifted, period)
    A, B, Q, N, R = (stack[period] for stack in (lifted.A, lifted.B, lifted.Q, lifted.N, lifted.R))
    failure = f"the Riccati solution at period {period} fails its check"
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(), uninterruptible(len(A) > 100):
            warnings.simplefilter("ignore", LinAlgWarning)
            P = symmetric(solve_discrete_are(A, B, Q, R, s=N))
            for _ in range(4):
                L = _gain(lifted, period, P)
                closed = lifted.closed_loop(period, L)
                radius = np.abs(np.linalg.eigvals(closed)).max()
                if not radius < 1 - 1e-12:
                    raise NumericalError(f"{failure}: the closed loop's spectral radius is {radius:.4g}")
                residual = np.abs(lifted.cost_to_go(period, L, P) - P).max() / (np.abs(P).max() or 1.0)
                if residual <= _TOLERANCE:
                    return P
                # A Newton step repairs a solution that is merely inaccurate.
                P = symmetric(solve_discrete_lyapunov(closed.T, lifted.stage_cost(period, L)))
    except (np.linalg.LinAlgError, ValueError) as error:
        raise NumericalError(f"{failure}: {str(error).rstrip('.')}") from None
    raise NumericalError(f"{failure}: its relative residual is {residual:.1e}")


def solve_lyapunov(lifted: Lifted, period: int, K: FloatArray) -> FloatArray:
    """The cost of sampling every `period` slots under the stable gain K, as x'Px."""
    _require_finite(lifted, period)
    with warnings.catch_warnings(action="ignore"):
        P = symmetric(solve_discrete_lyapunov(lifted.closed_loop(period, K).T, lifted.stage_cost(period, K)))
    if not np.abs(lifted.cost_to_go(period, K, P) - P).max() <= _TOLERANCE * np.abs(P).max():
        raise NumericalError(f"the cost of its own gain K at period {period} fails its check")
    return P


def closed_form(
    lifted: Lifted, waits: IntArray, terminal: FloatArray, K: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """(L, P) per wait: the best input to hold for that wait, when x' terminal x is the cost afterwards.

    These are the paper's Theorems 1 and 3. Given K, that is the gain of every wait.
    """
    _require_finite(lifted, int(waits[-1]))
    with np.errstate(all="ignore"):
        L = _gain(lifted, waits, terminal) if K is None else np.repeat(K[None], len(waits), axis=0)
        P = lifted.cost_to_go(waits, L, terminal)
    if not np.abs(P).max() < _LARGEST:
        raise NumericalError(f"the cost-to-go overflows at wait {waits[-1]}")
    # P is what is left when the input cancels the open loop's growth, so that growth sets its rounding error.
    growth = _largest(lifted.Q[waits]) + _EPS * _largest(lifted.A[waits]) ** 2 * _largest(terminal)
    if (lost := _EPS * growth > _TOLERANCE * _largest(P)).any():
        raise NumericalError(f"the lifted matrices overflow double precision at wait {waits[lost][0]}")
    return L, P


def _gain(lifted: Lifted, waits: int | IntArray, P: FloatArray) -> FloatArray:
    A, B = lifted.A[waits], lifted.B[waits]
    curvature = lifted.R[waits] + B.mT @ P @ B
    scale = np.sqrt(np.diagonal(curvature, axis1=-2, axis2=-1))
    balanced = curvature / scale[..., None] / scale[..., None, :]
    if not np.isfinite(balanced).all() or np.linalg.cond(balanced).max() > _CONDITION:
        raise NumericalError(f"the gain at wait {np.max(waits)} is lost to rounding, so it fails its check")
    return np.linalg.solve(curvature, B.mT @ P @ A + lifted.N[waits].mT)


def _require_finite(lifted: Lifted, wait: int) -> None:
    stacks = (lifted.A, lifted.B, lifted.Q, lifted.R, lifted.W)
    if not all(np.abs(stack[wait]).max() < _LARGEST for stack in stacks):
        raise NumericalError(f"the lifted matrices overflow at wait {wait}")


def _largest(M: FloatArray) -> FloatArray:
    return np.abs(M).max(axis=(-2, -1))
