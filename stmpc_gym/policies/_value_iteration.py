"""The baseline that chooses inputs too: each loop is solved alone, on a grid."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from stmpc_gym._numerics.units import wrapped
from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.progress import track
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import number
from stmpc_gym.design import Advantage, control_law, corners, designers, typical_sizes
from stmpc_gym.policies._base import Policy, Traits
from stmpc_gym.scenario import Scenario, ScenarioLike, derived
from stmpc_gym.simulation import Simulator

_POINTS, _LEVELS = 61, 25  # per axis of the states, and of the input
_DISCOUNT = 0.998  # per slot. It keeps the values finite where a loop cannot be saved
_ROUNDS, _SWEEPS = 25, 30  # of improving the policy, and of evaluating it in between
_MOST_WAITS = 32


class ValueIteration(Policy):
    """Takes the feasible wait and the input of least expected cost, by each loop's own value function.

    It is for loops of one or two states and one input, linear or not. It counts noise, input limits, trips
    and angles, but not packet loss or gusts.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        price: What each sample is charged for its slot. By default it suits the network.
    """

    thread_safe = True
    _traits = Traits(baseline=True, repeatable=True, ignores_slots=True)

    def __init__(self, scenario: ScenarioLike, price: float | None = None) -> None:
        super().__init__(scenario)
        for loop, waits in zip(self.scenario.loops, self.scenario.wait_sets, strict=True):
            if loop.model.states > 2 or loop.inputs > 1 or len(waits) > _MOST_WAITS:
                raise InputError(
                    f"value-iteration takes loops of one or two states, one input and up to {_MOST_WAITS} "
                    f'waits. Loop "{loop.name}" has {loop.model.states} (with its delay), {loop.inputs} and '
                    f"{len(waits)}."
                )
            if loop.K is not None:
                raise InputError(
                    f'value-iteration chooses its own inputs, but loop "{loop.name}" has its gain K.'
                )
        self.price = Advantage.usual_price(self.scenario) if price is None else number("price", price)
        self._kinds, self._solutions = np.array(self.scenario.kinds), _solve(self.scenario, self.price)
        self.description = f"{counted(len(self._solutions), 'value function')}; slot price {self.price:.3g}"

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        return np.where(masks, self._best(observations)[0], np.inf).argmin(axis=1)

    def inputs(self, observations: Observation, actions: IntArray) -> FloatArray:
        return np.take_along_axis(self._best(observations)[1], actions[:, None], axis=1)

    def _best(self, observations: Observation) -> FloatArray:
        """(2, batch, actions): each wait's least cost, and the input that has it."""
        kinds = self._kinds[observations[:, self.layout.loop].argmax(axis=1)]
        samples = self.layout.unsquash(observations[:, self.layout.sample])
        result = np.zeros((2, len(kinds), len(self.scenario.waits)))
        for kind in np.unique(kinds).tolist():
            rows = np.flatnonzero(kinds == kind)
            actions = np.searchsorted(self.scenario.waits, self.scenario.wait_sets[kind])
            result[:, rows[:, None], actions] = self._solutions[kind].best(samples[rows])
        return result


@derived(by_horizon=False)
def _solve(scenario: Scenario, price: float) -> dict[int, "_Solution"]:
    simulator, kinds = Simulator(scenario, control_law(scenario)), dict.fromkeys(scenario.kinds)
    return {
        kind: _Solution(scenario, kind, partial(simulator.predict, kind), price)
        for kind in track(kinds, "iterating the values")
    }


class _Solution:
    """One loop's cost of each wait and input at each grid point, with the value of where they lead."""

    def __init__(
        self, scenario: Scenario, index: int, predict: Callable[..., FloatArray], price: float
    ) -> None:
        designer = designers(scenario)[index]
        self._loop, self._predict, self._waits = designer.loop, predict, designer.waits
        # Short waits are seldom free on a full network, so the values do not count on them.
        usable = self._waits >= min(len(scenario.loops) / scenario.channels / 2, self._waits[-1])
        period = designer.best_period(price)
        self._L, self._P = designer.table(period).L[:, 0], designer.riccati(period)
        # Points are spaced by sinh, so they lie closest at 0. A swing needs enough of them further out too.
        self._stretch = 2.0 if self._loop.angles else 3.0
        A, Q = designer.lifted.A[self._waits], designer.lifted.Q[self._waits]
        self._curvatures = Q + A.mT @ self._P @ A  # of each wait's cost in x, near the equilibrium
        self._reach = self._extent(np.maximum(typical_sizes(scenario, index), 1e-9))
        self._shape = (_POINTS,) * 2 if len(self._P) == 2 else (3 * _POINTS,)
        axes = [
            reach * _spaced(points, self._stretch)
            for reach, points in zip(self._reach, self._shape, strict=True)
        ]
        self._states = states = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        low, high = np.clip(
            self._loop.input_bounds[:, 0], *np.array([-1.2, 1.2]) * np.abs(states @ self._L.T).max()
        )
        L = designer.table(period).at(period)[0][0]
        usual = math.sqrt(L @ designer.lifted.W[period] @ L)  # the input that answers a period's noise
        shares = _spaced(_LEVELS, np.clip(math.asinh(max(-low, high) / (usual + 1e-100)), 2, 6))[
            _LEVELS // 2 :
        ]
        self._levels = np.unique(np.append(low * shares, high * shares))
        costs, moves = self._outcomes(states)
        costs += (self._loop.alpha / self._waits + price)[:, None, None]
        self._costs = self._iterated(costs, moves, usable).transpose(1, 0, 2).astype(np.float32, order="C")

    def best(self, samples: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(batch, waits) each: the least cost, and its input, which a parabola places between the levels."""
        x = samples[:, : len(self._P)]
        places, weights = corners(self._cells(x), self._shape)
        costs = np.einsum("cb,cbwl->bwl", weights, self._costs[places])
        middle = costs.argmin(axis=2).clip(1, len(self._levels) - 2)
        u0, u1, u2 = (self._levels[middle + step] for step in (-1, 0, 1))
        c0, c1, c2 = (
            np.take_along_axis(costs, middle[..., None] + step, axis=2)[..., 0] for step in (-1, 0, 1)
        )
        slope = (c1 - c0) / (u1 - u0)
        bend = np.maximum(((c2 - c1) / (u2 - u1) - slope) / (u2 - u0), 1e-100)
        u = np.clip((u0 + u1) / 2 - slope / (2 * bend), u0, u2)
        cost = np.where(bend > 1e-100, c0 + (u - u0) * (slope + bend * (u - u1)), costs.min(axis=2))
        u = np.where(bend > 1e-100, u, self._levels[costs.argmin(axis=2)])
        inside = x.clip(-self._reach, self._reach)
        if not self._loop.angles:
            cost += np.transpose([self._missed(P, inside, places, weights) for P in self._curvatures])
        return cost, u - (x - inside) @ self._L.T  # beyond the grid, the gain takes over

    def _extent(self, sizes: FloatArray) -> FloatArray:
        """How far the grid reaches. With angles, that is as far as a swing from any angle goes."""
        angles = list(self._loop.angles or ())
        if not angles:
            return np.minimum(
                4 * sizes,
                self._loop.trip.limits + (np.inf,) * self._loop.delay if self._loop.trip else np.inf,
            )
        x = np.tile(np.sqrt(3 * (self._loop.model.initial_moment + self._loop.model.W).diagonal()), (64, 1))
        x[:, angles], reach = np.linspace(-np.pi, np.pi, 64)[:, None], np.zeros(len(sizes))
        for _ in range(3 * self._waits[-1]):
            reach = np.maximum(reach, 1.2 * np.abs(x).max(axis=0))
            x = self._predict(x, np.zeros((64, 1)))
        reach = np.where(reach > 0, reach, 4 * sizes)
        reach[angles] = np.pi
        return reach

    def _cells(self, states: FloatArray) -> FloatArray:
        """(states, ...): positions on the grid, counted in its points."""
        shares = (
            np.arcsinh(states * (math.sinh(self._stretch) / self._reach).astype(states.dtype)) / self._stretch
        )
        return np.moveaxis(shares + 1, -1, 0) * ((self._shape[0] - 1) / 2)

    def _outcomes(self, states: FloatArray) -> tuple[FloatArray, list[sparse.csr_array]]:
        """Each wait's cost, (waits, points, levels), and its chances of leading to each grid point.

        The noise's covariance is carried along the held path, and sigma points stand for it at the end.
        """
        loop, model, n = self._loop, self._loop.model, states.shape[1]
        x, u = np.repeat(states, len(self._levels), axis=0), np.tile(self._levels, len(states))[:, None]
        spread, cost = np.zeros((len(x), n, n)), np.zeros(len(x))
        nudges, costs, moves = 1e-4 * np.diag(self._reach), [], []
        for slot in range(1, self._waits[-1] + 1):
            cost = (
                cost
                + (x @ model.Q * x).sum(axis=1)
                + model.R.item() * u[:, 0] ** 2
                + np.tensordot(spread, model.Q)
            )
            after, A = self._predict(x, u), model.A
            if loop.dynamics:
                A = np.stack(
                    [wrapped(self._predict(x + h, u) - after, loop.angles) / h.max() for h in nudges], axis=-1
                )
            x, spread = after, A @ spread @ A.mT + model.W
            if loop.trip and (tripped := (np.abs(x[:, : loop.states]) > loop.trip.limits).any(axis=1)).any():
                cost, x[tripped], u[tripped], spread[tripped] = cost + loop.trip.cost * tripped, 0, 0, 0
            if slot in self._waits:
                root = np.linalg.cholesky(
                    n * spread + 1e-12 * np.diag(self._reach**2) + 1e-9 * spread * np.eye(n)
                ).mT
                ends = wrapped(np.concatenate([x[:, None] + root, x[:, None] - root], axis=1), loop.angles)
                places, weights = corners(self._cells(ends.astype(np.float32)), self._shape)
                missed = self._missed(self._P, ends, places, weights).mean(axis=1)
                places, weights = np.moveaxis(places, 0, -1), np.moveaxis(weights, 0, -1)
                rows = np.arange(len(x) + 1) * places[0].size
                matrix = (
                    weights.ravel() * np.float32(_DISCOUNT**slot / (2 * n)),
                    places.ravel().astype(np.int32),
                    rows,
                )
                moves.append(sparse.csr_array(matrix, shape=(len(x), len(states))))
                costs.append((cost + missed).reshape(len(states), -1))
        return np.array(costs), moves

    def _missed(self, P: FloatArray, states: FloatArray, places: IntArray, weights: FloatArray) -> FloatArray:
        """What interpolation misses of x'Px.

        Around a circle, costs are not quadratic, so there it counts only beyond the grid.
        """

        def quadratic(x: FloatArray) -> FloatArray:
            return (x @ P * x).sum(axis=-1)

        if self._loop.angles:
            return (quadratic(states) - quadratic(states.clip(-self._reach, self._reach))).clip(0)
        return quadratic(states) - (weights * quadratic(self._states)[places]).sum(axis=0)

    def _iterated(self, costs: FloatArray, moves: list[sparse.csr_array], usable: BoolArray) -> FloatArray:
        """Modified policy iteration, with values and costs counted from the origin's."""
        points, levels = costs.shape[1:]
        values = np.zeros(points, np.float32)
        rate = 0.0
        origin = points // 2
        everything = sparse.vstack(moves, format="csr")
        for _ in range(_ROUNDS):
            totals = costs + (everything @ values).reshape(costs.shape) - rate * self._waits[:, None, None]
            allowed = np.where(usable[:, None, None], totals, np.inf).transpose(1, 0, 2).reshape(points, -1)
            wait, level = np.divmod(allowed.argmin(axis=1), levels)
            rows = (wait * points + np.arange(points)) * levels + level
            move, cost, slots = everything[rows], costs.ravel()[rows], self._waits[wait]
            for _ in range(_SWEEPS):
                values = (values + cost + move @ values - rate * slots) / 2
                rate += float(values[origin]) / slots[origin]
                values = (values - values[origin] * slots / slots[origin]).astype(np.float32)
        return totals


def _spaced(points: int, stretch: float) -> FloatArray:
    return np.sinh(np.linspace(-stretch, stretch, points)) / math.sinh(stretch)
