"""The lifted Riccati equation, and the paper's closed form for each wait."""

import warnings

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are, solve_discrete_lyapunov

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.progress import uninterruptible
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.design._lifting import Lifted, symmetric

_LARGEST = 1e100  # leaves room to multiply by a squared state
_TOLERANCE = 1e-6  # relative
_EPS = np.finfo(float).eps
_CONDITION = 1e13


class NumericalError(InputError):
    """Double precision cannot give a trustworthy table."""


def solve_riccati(lifted: Lifted, period: int) -> FloatArray:
    """The stabilising P of P = Q + A'PA - (A'PB + N)(R + B'PB)^-1 (A'PB + N)', lifted over `period`.

    SciPy returns nonsense without complaint near an unstabilisable pair, so the residual and the
    closed loop's spectral radius are checked.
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

    Given K, that is the gain of every wait.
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
