"""One loop's MPC problem with limits, as a quadratic programme.

The first move holds its input for the wait, and each later move for the terminal period. A move's input is
written u = -L x + c, with the gain that is best without limits. The cost is then x'Px plus c'Hc for each
move, so the programme only has to find the smallest corrections c that keep the limits. Unlike the problem in
u itself, that is well conditioned for unstable plants.

The number of moves is doubled until the gains alone keep the limits after the last one. From there on, more
moves would change nothing.
"""

import math
from itertools import islice
from typing import NamedTuple

import daqp
import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import lsq_linear

from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.design import Designer, aged_covariances

_DEVIATIONS = 2.0  # standard deviations of the noise, by which a state keeps away from its trip limit
_MARGINS = 0.01, 0.5  # the least and the most of that, as shares of the limit
_FEWEST_MOVES = 4
_MOST_MOVES = 128
_MOST_SLOTS = 1024  # that the moves may span
_MOST_GROWTH = 1e4  # of an unstable plant over that span. Beyond it, rounding would spoil the solution
_OLDEST = 64  # slots. An older sample gets the margins of this age
_TOLERANCE = 1e-6  # a share of a limit


class Solution(NamedTuple):
    extra_cost: float  # what the limits add to x'Px
    input: FloatArray  # (inputs,) of the first move
    failed: bool = False  # whether the solver has failed, so that only the first move's limits were heeded


class _Constraints(NamedTuple):
    """The rows G v + F x <= h, in the order of their moves.

    v holds each move's correction, scaled so that its cost is v'v. With trip limits, each move's slack comes
    after those, scaled in the same way.
    """

    G: FloatArray  # (rows, variables)
    F: FloatArray  # (rows, states)
    h: FloatArray  # (rows,) for a fresh sample
    move: IntArray  # (rows,)
    solved: int  # the first so many rows are the programme's. The others check what comes after its moves
    limit: FloatArray  # (rows,) h without the margin
    variance: FloatArray  # (rows,) of the noise in the row's state; NaN for an input
    sensitivity: FloatArray  # (rows, states) of that state to an error in x


class LimitedLoop:
    def __init__(self, designer: Designer, period: int) -> None:
        self._designer = designer
        self._period = period
        self._gains = designer.table(period)
        self._cache: dict[tuple[int, int], _Constraints] = {}
        loop = designer.loop
        self._input_rows, self._input_limits = _one_sided(loop.input_bounds)
        # A trip that costs nothing is no reason for anything.
        has_trips = loop.trip is not None and loop.trip.cost > 0
        bounds = loop.trip.bounds if loop.trip and has_trips else np.outer([-1, 1], [np.inf] * loop.states)
        rows, self._state_limits = _one_sided(bounds)
        self._state_rows = np.pad(rows, ((0, 0), (0, designer.model.states - loop.states)))
        self._trip_cost = loop.trip.cost if loop.trip and has_trips else 1.0
        self._filter_variance = np.einsum("ri,ij,rj->r", rows, _filter_error(designer), rows)
        self.most_moves = self._most_moves()
        self._checked_moves = self._settling_moves()

    def reach(self, wait: int) -> FloatArray:
        """Find weights w such that no limit can be active, at any age, wherever w'|x| <= 1."""
        rows = self._constraints(wait, min(_FEWEST_MOVES, self.most_moves))
        least_room = np.where(np.isnan(rows.variance), 1, 1 - _MARGINS[1]) * rows.limit
        return (np.abs(rows.F) / np.maximum(least_room, 1e-100)[:, None]).max(axis=0, initial=0)

    def solve(self, wait: int, x: FloatArray, age: int) -> Solution:
        """Find the best input to hold for this wait, from a sample that was taken `age` slots ago."""
        unlimited = -self._gains.at(wait)[0] @ x
        moves = min(_FEWEST_MOVES, self.most_moves)
        rows = self._constraints(wait, moves)
        room = self._bounds(rows, age) - rows.F @ x
        violated = room < -_TOLERANCE * rows.limit
        if not violated.any():
            return Solution(0.0, self._clipped(unlimited))

        best = None
        moves = self._moves_beyond(rows.move[violated][-1])
        while True:
            rows = self._constraints(wait, moves)
            room = self._bounds(rows, age) - rows.F @ x
            v = shortest_solution(rows.G[: rows.solved], room[: rows.solved])
            if v is None:
                return best or self._first_move_alone(wait, unlimited)
            correction = self._root(wait) @ v[: len(unlimited)]
            best = Solution(float(v @ v), self._clipped(unlimited + correction))
            later = slice(rows.solved, None)
            violated = rows.G[later] @ v > room[later] + _TOLERANCE * rows.limit[later]
            if moves == self.most_moves or not violated.any():
                return best
            moves = self._moves_beyond(rows.move[later][violated][-1])

    def _moves_beyond(self, move: int) -> int:
        """Round up to a power of two, so that few programmes have to be built."""
        return min(max(2 ** int(move).bit_length(), _FEWEST_MOVES), self.most_moves)

    def _most_moves(self) -> int:
        growth = np.abs(np.linalg.eigvals(self._designer.model.A)).max()
        slots = _MOST_SLOTS if growth <= 1 else min(_MOST_SLOTS, math.log(_MOST_GROWTH) / math.log(growth))
        return int(min(max(slots / self._period, 2), _MOST_MOVES))

    def _settling_moves(self) -> int:
        """Count the moves in which the gains alone bring a state down to a twentieth."""
        closed = self._designer.lifted.closed_loop(self._period, self._gains.at(self._period)[0])
        radius = np.clip(np.abs(np.linalg.eigvals(closed)).max(), 1e-3, 0.999)
        moves = math.ceil(math.log(0.05) / math.log(radius)) + len(closed)
        return min(moves, _MOST_MOVES // 2, max(_MOST_SLOTS // (2 * self._period), 2))

    def _root(self, slots: int) -> FloatArray:
        """Get S with S'HS = I, where c'Hc is what the correction c of a move of this length costs."""
        lifted = self._designer.lifted
        H = lifted.R[slots] + lifted.B[slots].T @ self._designer.riccati(self._period) @ lifted.B[slots]
        return np.linalg.inv(np.linalg.cholesky(H)).T

    def _constraints(self, wait: int, moves: int) -> _Constraints:
        if (wait, moves) not in self._cache:
            self._cache[wait, moves] = self._build(wait, moves)
        return self._cache[wait, moves]

    def _build(self, wait: int, moves: int) -> _Constraints:
        """Run the plant through all moves, with its state as a linear function of (v, x)."""
        lifted = self._designer.lifted
        n, m = self._designer.model.B.shape
        variables = moves * m + (moves if len(self._state_limits) else 0)
        state = np.eye(n, variables + n, k=variables)
        error = np.eye(n)  # how the state depends on an error in x
        covariance = np.zeros((n, n))  # of the noise so far
        roots = {slots: self._root(slots) for slots in (wait, self._period)}
        blocks = []  # each has the rows' coefficients, move, limit, variance and sensitivity
        for move in range(moves + self._checked_moves):
            slots = self._period if move else wait
            L = self._gains.at(slots)[0]
            u = -L @ state
            if move < moves:
                u[:, move * m : (move + 1) * m] += roots[slots]
            count = len(self._input_limits)
            blocks.append(
                (self._input_rows @ u, move, self._input_limits, np.full(count, np.nan), np.zeros((count, n)))
            )

            within = np.arange(1, slots + 1)
            path = lifted.A[within] @ state + lifted.B[within] @ u
            # The first input is chosen before any error is known. The later ones correct it.
            spread = lifted.closed_loop(within, L if move else 0 * L)
            covariances = spread @ covariance @ spread.mT + lifted.W[within]
            errors = spread @ error
            C = self._state_rows
            variances = np.einsum("ri,sij,rj->sr", C, covariances, C) + self._filter_variance
            coefficients = (C @ path).reshape(-1, variables + n)
            blocks.append(
                (
                    coefficients,
                    move,
                    np.tile(self._state_limits, slots),
                    variances.ravel(),
                    (C @ errors).reshape(-1, n),
                )
            )
            state, covariance, error = path[-1], covariances[-1], errors[-1]

        coefficients, limit, variance, sensitivity = (
            np.concatenate([block[part] for block in blocks]) for part in (0, 2, 3, 4)
        )
        move_of_row = np.concatenate([np.full(len(block[0]), block[1]) for block in blocks])
        margin = _margin(limit, variance)
        G = np.ascontiguousarray(coefficients[:, :variables])
        # Using up a whole margin reaches the limit, and so costs as much as a trip.
        soft = np.flatnonzero((move_of_row < moves) & ~np.isnan(variance))
        G[soft, moves * m + move_of_row[soft]] = -margin[soft] / math.sqrt(self._trip_cost)
        F = np.ascontiguousarray(coefficients[:, variables:])
        solved = int(np.searchsorted(move_of_row, moves))
        return _Constraints(G, F, limit - margin, move_of_row, solved, limit, variance, sensitivity)

    def _bounds(self, rows: _Constraints, age: int) -> FloatArray:
        """Get h. A prediction is less certain than a sample, so it needs wider margins."""
        if age == 0 or not len(self._state_limits):
            return rows.h
        W = next(islice(aged_covariances(self._designer.model), min(age, _OLDEST), None))
        variance = rows.variance + (rows.sensitivity @ W * rows.sensitivity).sum(axis=1)
        return rows.limit - _margin(rows.limit, variance)

    def _first_move_alone(self, wait: int, unlimited: FloatArray) -> Solution:
        """Find the cheapest input within the hard limits, as if no later move had any."""
        weight = np.linalg.inv(self._root(wait))
        found = lsq_linear(weight, weight @ unlimited, tuple(self._designer.loop.input_bounds), method="bvls")
        return Solution(2 * float(found.cost), self._clipped(found.x), failed=True)

    def _clipped(self, u: FloatArray) -> FloatArray:
        low, high = self._designer.loop.input_bounds
        return np.minimum(np.maximum(u, low), high)


def shortest_solution(G: FloatArray, h: FloatArray) -> FloatArray | None:
    """Minimise v'v subject to G v <= h. Returns None if the solver fails."""
    violated = h < 0
    if not violated.any():
        return np.zeros(G.shape[1])
    # The solver's tolerances are absolute, so v is counted in units of the largest violation.
    unit = (-h[violated] / np.linalg.norm(G[violated], axis=1).clip(1e-100)).max()
    v, _, status, _ = daqp.solve(np.eye(G.shape[1]), np.zeros(G.shape[1]), G, h / unit)
    return unit * np.asarray(v) if status > 0 and np.isfinite(v).all() else None


def _one_sided(bounds: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Write low <= y <= high as C y <= limits, without the rows that have no limit."""
    identity = np.eye(bounds.shape[1])
    rows = np.vstack([-identity, identity])
    limits = np.concatenate([-bounds[0], bounds[1]])
    return rows[np.isfinite(limits)], limits[np.isfinite(limits)]


def _margin(limit: FloatArray, variance: FloatArray) -> FloatArray:
    """Work out how far each row keeps from its limit. An input, whose variance is NaN, needs no margin."""
    margin = np.clip(_DEVIATIONS * np.sqrt(np.abs(variance)), _MARGINS[0] * limit, _MARGINS[1] * limit)
    return np.where(np.isnan(variance), 0.0, margin)


def _filter_error(designer: Designer) -> FloatArray:
    """Get the covariance of the plant's state around its sensor's estimate."""
    loop, J = designer.loop, designer.model.J
    if J is None or loop.C is None or loop.measurement_variance is None:
        return np.zeros_like(loop.A)
    kept = np.eye(loop.states) - J @ loop.C
    return solve_discrete_lyapunov(
        kept @ loop.A, kept @ loop.W @ kept.T + J @ loop.measurement_variance @ J.T
    )
