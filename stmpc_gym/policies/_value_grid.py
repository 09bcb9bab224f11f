"""One loop's value function on a grid, by modified policy iteration."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from stmpc_gym._numerics.units import wrapped
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray
from stmpc_gym.design import corners, designers, typical_sizes
from stmpc_gym.scenario import Scenario

_POINTS = 61  # per axis of the states
_LEVELS = 25  # of the input
_DISCOUNT = 0.998  # per slot. It keeps the values finite where a loop cannot be saved
_ROUNDS = 25  # of improving the policy
_SWEEPS = 30  # of evaluating it in between


class GridSolution:
    """The cost of each wait and input at each grid point, with the value of where they lead.

    `predict(states, inputs)` runs the loop's plant through one slot.
    """

    def __init__(
        self, scenario: Scenario, index: int, predict: Callable[..., FloatArray], price: float
    ) -> None:
        designer = designers(scenario)[index]
        self._loop = designer.loop
        self._predict = predict
        self._waits = designer.waits
        period = designer.best_period(price)
        self._L = designer.table(period).L[:, 0]
        self._P = designer.riccati(period)
        A = designer.lifted.A[self._waits]
        Q = designer.lifted.Q[self._waits]
        self._curvatures = Q + A.mT @ self._P @ A  # of each wait's cost in x, near the equilibrium

        # Points are spaced by sinh, so they lie closest at 0. A swing needs enough of them further out too.
        self._stretch = 2.0 if self._loop.angles else 3.0
        self._reach = self._extent(np.maximum(typical_sizes(scenario, index), 1e-9))
        self._shape = (_POINTS, _POINTS) if len(self._P) == 2 else (3 * _POINTS,)
        axes = [reach * _spaced(self._shape[0], self._stretch) for reach in self._reach]
        self._states = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

        gain = designer.table(period).at(period)[0][0]
        usual_input = math.sqrt(gain @ designer.lifted.W[period] @ gain)  # which answers a period's noise
        self._levels = self._input_levels(usual_input)

        costs, moves = self._outcomes()
        costs += (self._loop.alpha / self._waits + price)[:, None, None]
        # Short waits are seldom free on a full network, so the values do not count on them.
        usable = self._waits >= min(len(scenario.loops) / scenario.channels / 2, self._waits[-1])
        totals = self._iterate(costs, moves, usable)
        self._costs = totals.transpose(1, 0, 2).astype(np.float32, order="C")  # (points, waits, levels)

    def best(self, samples: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Look up the least cost of each wait, and its input. Both are (batch, waits)."""
        x = samples[:, : len(self._P)]
        places, weights = corners(self._cells(x), self._shape)
        by_level = np.einsum("cb,cbwl->bwl", weights, self._costs[places])
        cost, u = _parabolic_minimum(self._levels, by_level)
        inside = x.clip(-self._reach, self._reach)
        if not self._loop.angles:
            cost += np.transpose(
                [self._interpolation_error(P, inside, places, weights) for P in self._curvatures]
            )
        return cost, u - (x - inside) @ self._L.T  # beyond the grid, the gain takes over

    def _extent(self, sizes: FloatArray) -> FloatArray:
        """Choose how far the grid reaches. With angles, that is as far as a swing from any angle goes."""
        loop = self._loop
        angles = list(loop.angles or ())
        if not angles:
            trip_limits = (
                (*np.abs(loop.trip.bounds).max(axis=0), *[np.inf] * loop.delay) if loop.trip else np.inf
            )
            return np.minimum(4 * sizes, trip_limits)
        start = np.sqrt(3 * (loop.model.initial_moment + loop.model.W).diagonal())
        x = np.tile(start, (64, 1))
        x[:, angles] = np.linspace(-np.pi, np.pi, 64)[:, None]
        reach = np.zeros(len(sizes))
        for _ in range(3 * self._waits[-1]):
            reach = np.maximum(reach, 1.2 * np.abs(x).max(axis=0))
            x = self._predict(x, np.zeros((64, 1)))
        reach = np.where(reach > 0, reach, 4 * sizes)
        reach[angles] = np.pi
        return reach

    def _input_levels(self, usual_input: float) -> FloatArray:
        """Space the inputs so that they are fine around the usual one, and reach the limits."""
        largest = 1.2 * np.abs(self._states @ self._L.T).max()
        low, high = np.clip(self._loop.input_bounds[:, 0], -largest, largest)
        stretch = np.clip(math.asinh(max(-low, high) / (usual_input + 1e-100)), 2, 6)
        shares = _spaced(_LEVELS, stretch)[_LEVELS // 2 :]
        return np.unique(np.append(low * shares, high * shares))

    def _cells(self, states: FloatArray) -> FloatArray:
        """Find (states, ...): positions on the grid, counted in its points."""
        scale = (math.sinh(self._stretch) / self._reach).astype(states.dtype)
        shares = np.arcsinh(states * scale) / self._stretch
        return np.moveaxis(shares + 1, -1, 0) * ((self._shape[0] - 1) / 2)

    def _outcomes(self) -> tuple[FloatArray, list[sparse.csr_array]]:
        """Work out each wait's cost, (waits, points, levels), and its chances of leading to each grid point.

        The noise's covariance is carried along the held path, and sigma points stand for it at the end.
        """
        loop = self._loop
        model = loop.model
        points, n = self._states.shape
        x = np.repeat(self._states, len(self._levels), axis=0)
        u = np.tile(self._levels, points)[:, None]
        covariance = np.zeros((len(x), n, n))
        cost = np.zeros(len(x))
        costs, moves = [], []
        for slot in range(1, self._waits[-1] + 1):
            cost = cost + (x @ model.Q * x).sum(axis=1) + model.R.item() * u[:, 0] ** 2
            cost = cost + np.tensordot(covariance, model.Q)
            after = self._predict(x, u)
            A = self._jacobian(x, u, after) if loop.dynamics else model.A
            x = after
            covariance = A @ covariance @ A.mT + model.W
            if loop.trip:
                low, high = loop.trip.bounds
                tripped = ((x[:, : loop.states] < low) | (x[:, : loop.states] > high)).any(axis=1)
                cost = cost + loop.trip.cost * tripped
                x[tripped] = u[tripped] = covariance[tripped] = 0
            if slot in self._waits:
                move, error = self._landing(x, covariance, slot)
                moves.append(move)
                costs.append((cost + error).reshape(points, -1))
        return np.array(costs), moves

    def _jacobian(self, x: FloatArray, u: FloatArray, after: FloatArray) -> FloatArray:
        nudges = 1e-4 * np.diag(self._reach)
        slopes = [wrapped(self._predict(x + h, u) - after, self._loop.angles) / h.max() for h in nudges]
        return np.stack(slopes, axis=-1)

    def _landing(
        self, x: FloatArray, covariance: FloatArray, wait: int
    ) -> tuple[sparse.csr_array, FloatArray]:
        """Spread each path's end over the grid. Returns the discounted chances, and what the grid misses."""
        n = x.shape[1]
        regularised = n * covariance + 1e-12 * np.diag(self._reach**2) + 1e-9 * covariance * np.eye(n)
        root = np.linalg.cholesky(regularised).mT
        sigma_points = wrapped(
            np.concatenate([x[:, None] + root, x[:, None] - root], axis=1), self._loop.angles
        )
        places, weights = corners(self._cells(sigma_points.astype(np.float32)), self._shape)
        error = self._interpolation_error(self._P, sigma_points, places, weights).mean(axis=1)

        places = np.moveaxis(places, 0, -1)
        chances = np.moveaxis(weights, 0, -1).ravel() * np.float32(_DISCOUNT**wait / (2 * n))
        row_starts = np.arange(len(x) + 1) * places[0].size
        entries = chances, places.ravel().astype(np.int32), row_starts
        return sparse.csr_array(entries, shape=(len(x), len(self._states))), error

    def _interpolation_error(
        self, P: FloatArray, states: FloatArray, places: IntArray, weights: FloatArray
    ) -> FloatArray:
        """Work out what interpolation misses of x'Px.

        Around a circle, costs are not quadratic, so there it counts only beyond the grid.
        """

        def quadratic(x: FloatArray) -> FloatArray:
            return (x @ P * x).sum(axis=-1)

        if self._loop.angles:
            return (quadratic(states) - quadratic(states.clip(-self._reach, self._reach))).clip(0)
        return quadratic(states) - (weights * quadratic(self._states)[places]).sum(axis=0)

    def _iterate(self, costs: FloatArray, moves: list[sparse.csr_array], usable: BoolArray) -> FloatArray:
        """Run modified policy iteration, with values and costs counted from the origin's."""
        points, levels = costs.shape[1:]
        values = np.zeros(points, np.float32)
        rate = 0.0  # the cost per slot at the origin
        origin = points // 2
        all_moves = sparse.vstack(moves, format="csr")
        for _ in range(_ROUNDS):
            totals = costs + (all_moves @ values).reshape(costs.shape) - rate * self._waits[:, None, None]
            allowed = np.where(usable[:, None, None], totals, np.inf).transpose(1, 0, 2).reshape(points, -1)
            wait, level = np.divmod(allowed.argmin(axis=1), levels)
            chosen = (wait * points + np.arange(points)) * levels + level
            move = all_moves[chosen]
            cost = costs.ravel()[chosen]
            slots = self._waits[wait]
            for _ in range(_SWEEPS):
                values = (values + cost + move @ values - rate * slots) / 2
                rate += float(values[origin]) / slots[origin]
                values = (values - values[origin] * slots / slots[origin]).astype(np.float32)
        return totals


def _parabolic_minimum(levels: FloatArray, costs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Minimise over the last axis, with a parabola through the best level and its two neighbours."""
    middle = costs.argmin(axis=2).clip(1, len(levels) - 2)
    u0, u1, u2 = (levels[middle + step] for step in (-1, 0, 1))
    c0, c1, c2 = (np.take_along_axis(costs, middle[..., None] + step, axis=2)[..., 0] for step in (-1, 0, 1))
    slope = (c1 - c0) / (u1 - u0)
    curvature = np.maximum(((c2 - c1) / (u2 - u1) - slope) / (u2 - u0), 1e-100)
    u = np.clip((u0 + u1) / 2 - slope / (2 * curvature), u0, u2)
    is_convex = curvature > 1e-100
    cost = np.where(is_convex, c0 + (u - u0) * (slope + curvature * (u - u1)), costs.min(axis=2))
    return cost, np.where(is_convex, u, levels[costs.argmin(axis=2)])


def _spaced(points: int, stretch: float) -> FloatArray:
    return np.sinh(np.linspace(-stretch, stretch, points)) / math.sinh(stretch)
