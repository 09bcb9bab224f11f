"""The moves of a plan with limits that come after its first one. They are the same for every wait.

A move holds its input for the terminal period. That input is written u = -L x + S v, with the gain that is
best without limits, and with S such that the correction v costs v'v.

A plan must last as long as the manoeuvre, which may be thousands of periods. So in a long plan each move
holds its input for several periods. After the last move the gains alone take over, and further rows check
that they keep the limits.
"""

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.design import Designer

_USUAL_MOVES = 64  # beyond which they grow longer, as far as the plant allows
_POINTS = 4  # per move, at which the states are held to their limits
_TURN = 0.5  # the radians, or the logarithm of the growth, by which a mode may move within a long move
_CHECKS = 8  # after the last move, before the distance between them doubles
_SETTLED = 0.05  # the share of a state that is left where the checks end


class Rows(NamedTuple):
    """Limits on linear functions of the corrections v and of the state x at the start."""

    G: FloatArray  # (rows, corrections)
    F: FloatArray  # (rows, states)
    limit: FloatArray  # (rows,)
    which: IntArray  # (rows,) its place in `Limits.all`
    move: IntArray  # (rows,) those after the last move count as one more
    periods: IntArray  # (rows,) that a plan must span to cover the row
    variance: FloatArray  # (rows,) of the noise in the row's state; NaN for an input
    sensitivity: FloatArray  # (rows, states) of that state to an error in x
    leverage: FloatArray  # (rows,) how far a correction that costs 1 moves the row's input; 0 for a state


class Limits:
    """A loop's limits, each written as a row times the input or the state that may not pass a number."""

    def __init__(self, designer: Designer) -> None:
        loop = designer.loop
        self.input_rows, self.input_limits = _one_sided(loop.input_bounds)
        # A trip that costs nothing is no reason for anything.
        self.trip_cost = loop.trip.cost if loop.trip else 0.0
        unlimited = np.outer([-1, 1], np.full(loop.states, np.inf))
        rows, self.state_limits = _one_sided(loop.trip.bounds if loop.trip and self.trip_cost else unlimited)
        self.state_rows = np.pad(rows, ((0, 0), (0, designer.model.states - loop.states)))
        self._filter_variance = np.einsum("ri,ij,rj->r", rows, _filter_error(designer), rows)
        self.all = np.concatenate([self.input_limits, self.state_limits])

    def used_by(self, x: FloatArray, u: FloatArray) -> FloatArray:
        """Say how much of each limit this state and this input take up. Both may be batches."""
        return np.concatenate([u @ self.input_rows.T, x @ self.state_rows.T], axis=-1)

    def on_input(self, u: FloatArray, root: FloatArray, move: int, periods: int, states: int) -> Rows:
        """Limit an input, which is given as a function of v and then x."""
        number = len(self.input_limits)
        G, F = np.hsplit(self.input_rows @ u, [u.shape[1] - states])
        when = np.full(number, move), np.full(number, periods)
        leverage = np.linalg.norm(self.input_rows @ root, axis=1)
        return Rows(
            G, F, self.input_limits, np.arange(number), *when, np.full(number, np.nan), 0 * F, leverage
        )

    def on_states(
        self, path: FloatArray, covariances: FloatArray, errors: FloatArray, move: int, periods: int
    ) -> Rows:
        """Limit several states. Each has its noise's covariance, and its dependence on an error in x."""
        C = self.state_rows
        states, width = path.shape[1:]
        number = len(path) * len(C)
        G, F = np.hsplit((C @ path).reshape(number, width), [width - states])
        when = np.full(number, move), np.full(number, periods)
        variance = (C @ covariances * C).sum(axis=-1) + self._filter_variance
        sensitivity = (C @ errors).reshape(number, states)
        limit = np.tile(self.state_limits, len(path))
        which = len(self.input_limits) + np.tile(np.arange(len(C)), len(path))
        return Rows(G, F, limit, which, *when, variance.ravel(), sensitivity, np.zeros(number))


class Hold(NamedTuple):
    """The plant while an input is held."""

    step: FloatArray  # from (x, u) at the start to (x, u) at the end
    weight: FloatArray  # of (x, u) in the cost of that time

    @classmethod
    def of(cls, designer: Designer, slots: int) -> "Hold":
        lifted = designer.lifted
        n, m = designer.model.B.shape
        step = np.vstack([np.hstack([lifted.A[slots], lifted.B[slots]]), np.eye(m, n + m, n)])
        weight = np.block([[lifted.Q[slots], lifted.N[slots]], [lifted.N[slots].T, lifted.R[slots]]])
        return cls(step, weight)

    def doubled(self) -> "Hold":
        return Hold(self.step @ self.step, self.weight + self.step.T @ self.weight @ self.step)

    def before(self, P: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Take a step of Riccati's recursion. Returns the gain L, the scale S and the cost-to-go."""
        n = len(P)
        total = self.weight + self.step[:n].T @ P @ self.step[:n]
        root = np.linalg.inv(np.linalg.cholesky(total[n:, n:])).T
        L = root @ root.T @ total[n:, :n]
        earlier = total[:n, :n] - total[:n, n:] @ L
        return L, root, (earlier + earlier.T) / 2


class _Feedback(NamedTuple):
    """Some periods under the gains alone."""

    closed: FloatArray
    noise: FloatArray  # the covariance that they add

    def then(self, other: "_Feedback") -> "_Feedback":
        return _Feedback(other.closed @ self.closed, other.closed @ self.noise @ other.closed.T + other.noise)


class LaterMoves:
    """The moves that span so many `periods`, which is a power of two.

    Attributes:
        moves: How many there are.
        P: The cost-to-go at their start, without limits.
        rows: Their limits, and then the checks.
    """

    def __init__(self, designer: Designer, period: int, limits: Limits, periods: int) -> None:
        self._designer = designer
        self._period = period
        self._limits = limits
        self._stride = stride_for(designer, period, periods)
        self.moves = periods // self._stride

        hold = Hold.of(designer, period)
        self._L, self._root, self.P = hold.before(designer.riccati(period))
        feedback = _Feedback(designer.lifted.closed_loop(period, self._L), designer.lifted.W[period])
        self._feedbacks = [feedback]  # over 1, 2, 4 and more periods
        for _ in range(self._stride.bit_length() - 1):
            hold = hold.doubled()
        self._gains: list[tuple[FloatArray, FloatArray]] = []  # L and S of each move
        for _ in range(self.moves):
            L, root, self.P = hold.before(self.P)
            self._gains.insert(0, (L, root))
        self.rows = joined(list(self._all_rows()))

    def _all_rows(self) -> Iterator[Rows]:
        """Run the plant through the moves and the checks, with its state as a function of v and x."""
        n, m = self._designer.model.B.shape
        state = np.eye(n, self.moves * m + n, self.moves * m)
        so_far = _Feedback(np.eye(n), np.zeros((n, n)))
        steps = self._steps_within(self._stride)
        for move, (L, root) in enumerate(self._gains):
            u = -L @ state
            u[:, move * m : (move + 1) * m] += root
            path = steps @ np.vstack([state, u])
            so_far = so_far.then(self._feedback(self._stride))
            yield from self._rows_of(u, root, path, so_far, move, (move + 1) * self._stride)
            state = path[-1]

        periods = self.moves * self._stride
        steps = self._steps_within(1)
        for distance in self._check_distances():
            u = -self._L @ state
            so_far = so_far.then(self._feedback(distance))
            yield from self._rows_of(
                u, self._root, steps @ np.vstack([state, u]), so_far, self.moves, periods + 1
            )
            state = self._feedback(distance).closed @ state
            periods += distance

    def _rows_of(
        self, u: FloatArray, root: FloatArray, path: FloatArray, so_far: _Feedback, move: int, periods: int
    ) -> Iterator[Rows]:
        yield self._limits.on_input(u, root, move, periods, path.shape[1])
        errors, covariances = (np.broadcast_to(each, (len(path), *each.shape)) for each in so_far)
        yield self._limits.on_states(path, covariances, errors, move, periods)

    def _steps_within(self, stride: int) -> FloatArray:
        """Give the maps from (x, u) to the state at some points of a move, the last of which is its end."""
        one_slot = Hold.of(self._designer, 1).step
        n = self._designer.model.states
        slots = spread(stride * self._period, _POINTS).tolist()
        return np.array([np.linalg.matrix_power(one_slot, slot)[:n] for slot in slots])

    def _feedback(self, periods: int) -> _Feedback:
        while len(self._feedbacks) < periods.bit_length():
            self._feedbacks.append(self._feedbacks[-1].then(self._feedbacks[-1]))
        return self._feedbacks[periods.bit_length() - 1]

    def _check_distances(self) -> Iterator[int]:
        """Yield the periods from each check to the next, until the gains have brought any state to rest."""
        closed = self._feedback(1).closed
        radius = np.clip(np.abs(np.linalg.eigvals(closed)).max(), 1e-3, 1 - 1e-12)
        left = math.log(_SETTLED) / math.log(radius) + len(closed)
        for check in count():
            if left <= 0:
                return
            distance = 2 ** max(check // _CHECKS - 1, 0)
            yield distance
            left -= distance


def stride_for(designer: Designer, period: int, periods: int) -> int:
    """Choose the periods per move, a power of two. A mode that dies out without swinging does not matter."""
    poles = np.linalg.eigvals(designer.model.A).astype(complex)
    rates = np.log(poles[np.abs(poles) > 1e-9])
    fastest = np.abs(rates[-rates.real <= np.abs(rates.imag)]).max(initial=0) * period
    stride = 1
    while periods > stride * _USUAL_MOVES and 2 * stride * fastest <= _TURN:
        stride *= 2
    return stride


def spread(slots: int, most: int) -> IntArray:
    """Pick up to `most` evenly spread slots from 1 to `slots`, and always the last."""
    return np.unique(np.ceil(slots * np.arange(1, most + 1) / most).astype(np.int64))


def joined(parts: list[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _one_sided(bounds: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Write low <= y <= high as C y <= limits, without the rows that have no limit."""
    identity = np.eye(bounds.shape[1])
    rows = np.vstack([-identity, identity])
    limits = np.concatenate([-bounds[0], bounds[1]])
    return rows[np.isfinite(limits)], limits[np.isfinite(limits)]


def _filter_error(designer: Designer) -> FloatArray:
    """Get the covariance of the plant's state around its sensor's estimate."""
    from scipy.linalg import solve_discrete_lyapunov

    loop, J = designer.loop, designer.model.J
    if J is None or loop.C is None or loop.measurement_variance is None:
        return np.zeros_like(loop.A)
    kept = np.eye(loop.states) - J @ loop.C
    return solve_discrete_lyapunov(
        kept @ loop.A, kept @ loop.W @ kept.T + J @ loop.measurement_variance @ J.T
    )
