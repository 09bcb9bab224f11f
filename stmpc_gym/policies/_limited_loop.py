"""One loop's MPC problem with limits, as a quadratic programme.

The first move holds its input for the wait, and `LaterMoves` follow. Each input is the best one without
limits, plus a correction. So the programme only has to find the cheapest corrections that keep the limits.
Unlike the problem in the inputs themselves, that is well conditioned for unstable plants.

A plan's span is doubled until the gains alone keep the limits after it. More would then change nothing.

With a setpoint, states and inputs count from its steady state, which uses up a part of each limit.
"""

import math
from enum import IntEnum
from itertools import islice
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.design import Designer, aged_covariances
from stmpc_gym.policies._later_moves import Hold, LaterMoves, Limits, Rows, joined, spread, stride_for

_FEWEST_DEVIATIONS = 2.0  # of the noise, by which a state keeps away from its trip limit
_RISK = 0.1  # what trips may cost, as a share of what the noise costs anyway
_MARGINS = 0.005, 0.5  # the least and the most of a margin, as shares of the limit
_SHORTEST = 4  # periods that the later moves span
_LONGEST = 2**17  # periods. A plant that cannot be brought to rest within them is beyond rescue
_MOST_MOVES = 512  # a manoeuvre that needs more counts as a failure
_FIRST_POINTS = 32  # of the first move, at which the states are held to their limits
_EXPLOSION = 1e4  # times the cost of a plan, which one of twice the span costs if the plant is beyond rescue
_TOLERANCE = 1e-6  # a share of a limit, or of the cost
_MOST_USED = 0.99  # the share of a limit that a steady state may use up
_NEAR = 10.0  # times the largest violation: the room of the rows that the solver gets first


class Status(IntEnum):
    """Of a solution. Any of a lower status is better."""

    SOLVED = 0
    HOPELESS = 1  # no inputs keep the limits for good, so they are kept for as long as they can be
    FAILED = 2  # the solver gave up, so a shorter plan is followed


class Solution(NamedTuple):
    extra_cost: float  # what the limits add to x'Px
    input: FloatArray  # (inputs,) of the first move
    status: Status = Status.SOLVED


class Steady(NamedTuple):
    """A setpoint's steady state, counted from the equilibrium."""

    state: FloatArray
    input: FloatArray


class _Programme(NamedTuple):
    """The least v'v such that G v + F x <= h.

    v holds the first move's correction, the later ones, and with trip limits a slack for each move. The later
    corrections' columns are most of G, and all waits share them. So G is put together only as needed.
    """

    rows: Rows  # with the first correction's columns as its G
    later: LaterMoves  # its rows are the last of those
    slack: FloatArray  # (solved,) how far its move's slack eases each row
    h: FloatArray  # (rows,) for a fresh sample
    solved: int  # the first so many rows are the programme's. The others check what comes after its moves
    norms: FloatArray  # (solved,) of those rows of G
    L: FloatArray  # the first move's input is -L x + root v
    root: FloatArray
    variables: int  # the length of v

    def matrix(self, chosen: IntArray) -> FloatArray:
        """Put these rows of G together. They are in ascending order."""
        shared = self.later.rows.G
        inputs, corrections, own_rows = len(self.L), self._corrections, len(self.h) - len(shared)
        G = np.zeros((len(chosen), self.variables))
        G[:, :inputs] = self.rows.G[chosen]
        first_shared = chosen.searchsorted(own_rows)
        G[first_shared:, inputs:corrections] = shared[chosen[first_shared:] - own_rows]
        if self.variables > corrections:
            G[np.arange(len(chosen)), corrections + self.rows.move[chosen]] = -self.slack[chosen]
        return G

    def times(self, v: FloatArray) -> FloatArray:
        """Work out G v."""
        shared = self.later.rows.G
        inputs, corrections = len(self.L), self._corrections
        product = self.rows.G @ v[:inputs]
        product[len(product) - len(shared) :] += shared @ v[inputs:corrections]
        if self.variables > corrections:
            product[: self.solved] -= self.slack * v[corrections + self.rows.move[: self.solved]]
        return product

    @property
    def _corrections(self) -> int:
        return len(self.L) + self.later.rows.G.shape[1]

    def work(self) -> int:
        """Roughly count the multiplications of a solve, with its overhead."""
        return 600_000 + min(self.solved, 3 * self.variables) * self.variables**2 // 3

    def solution(self, room: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """Solve it for this h - F x. Returns v and the room that it leaves, or None if the solver fails.

        The solver's tolerances are absolute. So whatever the plant's units, it gets rows of norm 1, and v in
        units of the largest violation.
        """
        import daqp

        distances = room[: self.solved] / self.norms
        unit = -distances.min()
        if unit <= 0:
            return np.zeros(self.variables), room
        hessian, gradient = np.eye(self.variables), np.zeros(self.variables)
        is_near = distances <= _NEAR * unit
        while True:  # most rows are far from active, and are added only if the solution reaches them
            near = is_near.nonzero()[0]
            G = self.matrix(near) / self.norms[near, None]
            v, _, status, _ = daqp.solve(hessian, gradient, G, distances[near] / unit)
            if status <= 0 or not np.isfinite(v).all():
                return None
            v = unit * np.asarray(v)
            left = room - self.times(v)
            is_reached = (left[: self.solved] < 0) & ~is_near
            if not is_reached.any():
                return v, left
            is_near |= is_reached | (distances <= np.linalg.norm(v) / 2)


class LimitedLoop:
    def __init__(self, designer: Designer, period: int) -> None:
        self._designer = designer
        self._period = period
        self._gains = designer.table(period)
        self._limits = Limits(designer)
        self._input_bounds = designer.loop.input_bounds
        self.deviations = _deviations(designer, period, self._limits.trip_cost)
        self.work = 0  # of all programmes so far
        self._unstable = _unstable_modes(designer)
        self._later: dict[int, LaterMoves] = {}
        self._programmes: dict[tuple[int, int], _Programme] = {}

    def reach(self, wait: int) -> FloatArray:
        """Find weights w such that no limit can be active, at any age, wherever w'|x| <= 1."""
        rows = self._programme(wait, _SHORTEST).rows
        least_room = np.where(np.isnan(rows.variance), 1, 1 - _MARGINS[1]) * rows.limit
        return (np.abs(rows.F) / np.maximum(least_room, 1e-100)[:, None]).max(axis=0, initial=0)

    def share_used(self, steady: Steady) -> Any:
        """Find the largest share of any limit that a steady state uses up, or each of a batch."""
        shares = self._limits.used_by(*steady) / np.maximum(self._limits.all, 1e-100)
        return shares.max(axis=-1, initial=0)

    def solve(self, wait: int, x: FloatArray, age: int, steady: Steady | None = None) -> Solution:
        """Find the best input to hold for this wait, from a sample that was taken `age` slots ago.

        Where a steady state lies beyond the limits, it plans for the nearest on the way there that does not.
        """
        if steady is None:
            return self._solve(wait, x, age, None)
        share = _MOST_USED / max(self.share_used(steady), _MOST_USED)
        nearest = Steady(share * steady.state, share * steady.input)
        solution = self._solve(wait, x + (1 - share) * steady.state, age, nearest)
        if share == 1:
            return solution
        # The base scores the way to the steady state itself.
        P = self._gains.at(wait)[1]
        planned = x + (1 - share) * steady.state
        extra_cost = solution.extra_cost + planned @ P @ planned - x @ P @ x
        return Solution(float(extra_cost), solution.input - (1 - share) * steady.input, solution.status)

    def _solve(self, wait: int, x: FloatArray, age: int, steady: Steady | None) -> Solution:
        L, P = self._gains.at(wait)
        free_cost = float(x @ P @ x)
        used = None if steady is None else self._limits.used_by(*steady)
        low, high = bounds = self._input_bounds - (0 if steady is None else steady.input)

        def clipped(u: FloatArray) -> FloatArray:
            return np.minimum(np.maximum(u, low), high)

        programme = self._programme(wait, _SHORTEST)
        periods = _span_to_mend(programme.rows, self._room(programme, x, age, used), free_cost)
        if periods is None:
            return Solution(0.0, clipped(-L @ x))

        best = None
        while periods is not None:
            if best and (
                periods > _LONGEST or self._is_beyond_rescue(x if steady is None else x + steady.state)
            ):
                return best._replace(status=Status.HOPELESS)
            longest = self._longest_span(periods)
            programme = self._programme(wait, longest)
            found = programme.solution(self._room(programme, x, age, used))
            self.work += programme.work()
            if found is None:
                return (best or self._first_move_alone(wait, x, bounds))._replace(status=Status.FAILED)
            v, room = found
            cost = float(v @ v)
            if best and cost > _EXPLOSION * (free_cost + best.extra_cost):
                return best._replace(status=Status.HOPELESS)
            best = Solution(cost, clipped(programme.root @ v[: len(L)] - programme.L @ x))
            if longest < periods:
                return best._replace(status=Status.FAILED)
            room[: programme.solved] = 0
            periods = _span_to_mend(programme.rows, room, free_cost + cost)
        assert best is not None
        return best

    def _is_beyond_rescue(self, x: FloatArray) -> bool:
        """Whether an unstable mode is so large that it grows even under the strongest inputs."""
        modes, largest = self._unstable
        return bool((np.abs(modes @ x) > largest).any())

    def _longest_span(self, periods: int) -> int:
        """Shorten a span that would take too many moves."""
        if periods <= _MOST_MOVES:
            return periods
        return min(periods, _MOST_MOVES * stride_for(self._designer, self._period, periods))

    def _programme(self, wait: int, periods: int) -> _Programme:
        if (wait, periods) not in self._programmes:
            self._programmes[wait, periods] = self._build(wait, periods)
        return self._programmes[wait, periods]

    def _build(self, wait: int, periods: int) -> _Programme:
        if periods not in self._later:
            self._later[periods] = LaterMoves(self._designer, self._period, self._limits, periods)
        later = self._later[periods]
        L, root, _ = Hold.of(self._designer, wait).before(later.P)
        rows = self._with_first_move(later.rows, wait, L, root)
        solved = int(np.searchsorted(rows.move, later.moves + 1))
        margin = self._margin(rows.limit, rows.variance)
        # Using up a whole margin reaches the limit, and so costs as much as a trip.
        slack = margin[:solved] / math.sqrt(self._limits.trip_cost or 1)
        squares = (rows.G**2).sum(axis=1)
        squares[len(squares) - len(later.rows.G) :] += (later.rows.G**2).sum(axis=1)
        norms = np.sqrt(squares[:solved] + slack**2)
        variables = len(L) + later.rows.G.shape[1] + (later.moves + 1 if slack.any() else 0)
        return _Programme(rows, later, slack, rows.limit - margin, solved, norms, L, root, variables)

    def _with_first_move(self, later: Rows, wait: int, L: FloatArray, root: FloatArray) -> Rows:
        """Put the first move's rows before the later ones, all as functions of its correction and x."""
        lifted = self._designer.lifted
        m, n = L.shape
        u = np.hstack([root, -L])
        slots = spread(wait, _FIRST_POINTS)
        path = lifted.A[slots] @ np.eye(n, m + n, m) + lifted.B[slots] @ u
        # The first input is chosen before any error is known. The later ones correct it.
        moved = later._replace(
            G=later.F @ path[-1, :, :m],
            F=later.F @ path[-1, :, m:],
            move=later.move + 1,
            variance=later.variance + _quadratic(later.sensitivity, lifted.W[wait]),
            sensitivity=later.sensitivity @ lifted.A[wait],
        )
        on_input = self._limits.on_input(u, root, 0, 0, n)
        return joined([on_input, self._limits.on_states(path, lifted.W[slots], lifted.A[slots], 0, 0), moved])

    def _room(self, programme: _Programme, x: FloatArray, age: int, used: FloatArray | None) -> FloatArray:
        """Get h - F x. A prediction is less certain than a sample, so it needs wider margins."""
        rows = programme.rows
        is_uncertain = age > 0 and len(self._limits.state_limits) > 0
        if used is None and not is_uncertain:
            return programme.h - rows.F @ x
        limit = rows.limit if used is None else rows.limit - used[rows.which]
        variance = rows.variance
        if is_uncertain:
            W = next(islice(aged_covariances(self._designer.model), age, None))
            variance = variance + _quadratic(rows.sensitivity, W)
        return limit - self._margin(limit, variance) - rows.F @ x

    def _margin(self, limit: FloatArray, variance: FloatArray) -> FloatArray:
        """Work out how far each row keeps from its limit. An input, whose variance is NaN, needs none."""
        margin = np.clip(
            self.deviations * np.sqrt(np.abs(variance)), _MARGINS[0] * limit, _MARGINS[1] * limit
        )
        return np.where(np.isnan(variance), 0.0, margin)

    def _first_move_alone(self, wait: int, x: FloatArray, bounds: FloatArray) -> Solution:
        """Find the cheapest input within the hard limits, as if no later move had any."""
        from scipy.optimize import lsq_linear  # which is slow to import

        L, root, _ = Hold.of(self._designer, wait).before(self._designer.riccati(self._period))
        weight = np.linalg.inv(root)
        found = lsq_linear(weight, -weight @ L @ x, tuple(bounds), method="bvls")
        return Solution(2 * float(found.cost), np.clip(found.x, *bounds))


def _span_to_mend(rows: Rows, room: FloatArray, cost: float) -> int | None:
    """Give the periods, a power of two, that cover the last row that is violated. None if none is.

    An input whose correction would cost next to nothing does not count. With a limit of 0, one would be left
    after any plan.
    """
    tolerance = np.maximum(_TOLERANCE * rows.limit, math.sqrt(_TOLERANCE * abs(cost)) * rows.leverage)
    violated = rows.periods[room < -tolerance]
    return 2 ** (max(int(violated[-1]), _SHORTEST) - 1).bit_length() if len(violated) else None


def _deviations(designer: Designer, period: int, trip_cost: float) -> float:
    """Choose the standard deviations of a margin, so that the trips that are left cost little."""
    noise_cost = period * designer.rate_at_rest(period) - designer.fixed_cost(period)  # per move
    if not trip_cost or noise_cost <= 0:
        return _FEWEST_DEVIATIONS
    return max(_FEWEST_DEVIATIONS, -NormalDist().inv_cdf(min(_RISK * noise_cost / trip_cost, 0.5)))


def _unstable_modes(designer: Designer) -> tuple[np.ndarray, FloatArray]:
    """Give a row that reads each unstable mode off the state, and the size that the inputs can hold."""
    poles, vectors = np.linalg.eig(designer.model.A.T)
    is_unstable = np.abs(poles) > 1 + 1e-9
    modes = vectors.T[is_unstable]
    strongest = np.minimum(np.abs(designer.loop.input_bounds).max(axis=0), 1e100)
    return modes, np.abs(modes @ designer.model.B) @ strongest / (np.abs(poles[is_unstable]) - 1)


def _quadratic(rows: FloatArray, M: FloatArray) -> FloatArray:
    return (rows @ M * rows).sum(axis=1)
