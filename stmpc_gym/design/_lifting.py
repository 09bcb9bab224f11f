"""A loop seen over several slots with its input held."""

from dataclasses import dataclass

import numpy as np

from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.scenario import DesignModel


@dataclass(frozen=True)
class Lifted:
    """Entry i describes i slots: x(i) = A x + B u, at the cost x'Qx + 2 x'Nu + u'Ru, plus noise."""

    A: FloatArray  # (longest + 1, states, states)
    B: FloatArray  # (longest + 1, states, inputs)
    Q: FloatArray  # (longest + 1, states, states)
    N: FloatArray  # (longest + 1, states, inputs)
    R: FloatArray  # (longest + 1, inputs, inputs)
    W: FloatArray  # (longest + 1, states, states); covariance of the noise gathered
    noise_cost: FloatArray  # (longest + 1,); what that noise has cost on the way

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
