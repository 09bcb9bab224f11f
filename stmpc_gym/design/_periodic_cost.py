"""The exact expected cost of periodic sampling over a finite horizon."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.design._control import ControlLaw, GainTable
from stmpc_gym.design._designer import Designer, checked_periods, control_law, designers
from stmpc_gym.design._lifting import Lifted, inner, lift
from stmpc_gym.scenario import DesignModel, Scenario, ScenarioLike


def periodic_cost(
    scenario: ScenarioLike,
    periods: int | Sequence[int],
    offsets: int | Sequence[int],
    control: ControlLaw | None = None,
) -> float:
    """The expected cost per slot, over the scenario's horizon, of sampling at the slots offset + m period.

    It is exact for the design model, with the initial transient and packet loss, and also under gusts.
    Whether the loops collide is not checked. `control` replaces the gains for those periods.
    """
    scenario = Scenario.load(scenario)
    periods, offsets = checked_periods(scenario, periods), checked_periods(scenario, offsets, "offset")
    law = control or control_law(scenario, periods)  # which refuses a period that does not work
    law.check_fit(scenario)
    law.require_gains("the exact cost")
    keys = list(zip(designers(scenario), law.tables, periods, offsets, strict=True))
    costs = {key: loop_costs(*key[:3], np.array(key[3:]), scenario.horizon) for key in set(keys)}
    return sum(float(costs[key][0]) for key in keys)


def loop_costs(
    designer: Designer, table: GainTable, period: int, firsts: IntArray, horizon: int
) -> FloatArray:
    """One loop's expected cost per slot for each first wait; infinite where it grows without bound."""
    moments = (_Moments if designer.model.J is None else _FilterMoments)(designer, len(firsts))
    with np.errstate(all="ignore"):
        first_gains = table.L[np.searchsorted(table.waits, firsts)]
        total = moments.cost(firsts, np.minimum(firsts, horizon), first_gains)
        moments.advance(firsts, first_gains)
        left = np.maximum(horizon - firsts, 0)  # slots
        gain, whole_periods = table.at(period)[0], int((left // period).min())
        while whole_periods:
            before = moments.known
            cost = moments.cost(period, period, gain)
            moments.advance(period, gain)
            settled = np.abs(moments.known - before).max() <= 1e-13 * np.abs(before).max()
            repeats = whole_periods if settled or not np.isfinite(cost).any() else 1
            total = total + repeats * cost
            left = left - repeats * period
            whole_periods = whole_periods - repeats
        while left.any():
            slots = np.minimum(left, period)
            total += np.where(slots > 0, moments.cost(period, slots, gain), 0.0)
            moments.advance(period, gain)
            left -= slots
    return np.where(np.isfinite(total), total / horizon, np.inf)


class _Moments:
    """Second moments at a sampling instant, for a batch of first waits.

    The prediction and its error are uncorrelated. The error's moment is split by the state of the link.
    """

    def __init__(self, designer: Designer, batch: int) -> None:
        self._lifted, self._loop, link = designer.lifted, designer.loop, designer.loop.link
        self.known = np.tile(designer.model.initial_moment, (batch, 1, 1))  # (batch, states, states)
        self._error = np.zeros((2, *self.known.shape))  # (good or bad, batch, states, states)
        self._shares = np.array([1 - link.bad_share, link.bad_share]).reshape(2, 1, 1, 1)
        self._losses = np.array([link.in_good, link.in_bad]).reshape(2, 1, 1, 1)
        self._memory = 1 - link.to_bad - link.to_good  # the chain's second eigenvalue
        self._lossy = link.rate > 0

    def cost(self, waits: int | IntArray, slots: int | IntArray, L: FloatArray) -> FloatArray:
        """The cost of a decision for `waits`, of which `slots` lie within the horizon."""
        lifted = self._lifted
        at_rest = self._loop.alpha / waits + lifted.noise_cost[slots]
        cost = at_rest + inner(lifted.stage_cost(slots, L), self.known)
        return cost + inner(lifted.Q[slots], self._error.sum(axis=0)) if self._lossy else cost

    def advance(self, waits: int | IntArray, L: FloatArray) -> None:
        closed, A, W = self._lifted.closed_loop(waits, L), self._lifted.A[waits], self._lifted.W[waits]
        self.known = closed @ self.known @ closed.mT
        if not self._lossy:
            self.known += W
            return
        grown = A @ self._error @ A.mT
        kept = np.reshape(self._memory**waits, (-1, 1, 1))
        error = kept * grown + self._shares * ((1 - kept) * grown.sum(axis=0) + W)
        self.known += ((1 - self._losses) * error).sum(axis=0)
        self._error = self._losses * error


class _FilterMoments(_Moments):
    """The same with a sensor.

    Its filter starts without error, so the design model holds only once it has settled.

    This follows the estimate, the filter's error, and the estimate less the controller's prediction.
    """

    def __init__(self, designer: Designer, batch: int) -> None:
        super().__init__(designer, batch)
        self._lifted, self._lossy, size = _with_filter(designer), False, designer.model.states
        self.known = np.pad(self.known, ((0, 0), *[(0, size + self._loop.states)] * 2))
        self._by_link = self._shares * self.known
        # What a sample leaves as it is.
        self._sampled = np.arange(self.known.shape[1]) < size + self._loop.states

    def cost(self, waits: int | IntArray, slots: int | IntArray, L: FloatArray) -> FloatArray:
        return super().cost(waits, slots, self._widened(L))

    def advance(self, waits: int | IntArray, L: FloatArray) -> None:
        closed = self._lifted.closed_loop(waits, self._widened(L))
        kept = np.reshape(self._memory**waits, (-1, 1, 1))
        grown = closed @ self._by_link @ closed.mT
        moved = kept * grown + self._shares * ((1 - kept) * grown.sum(axis=0) + self._lifted.W[waits])
        self._by_link = moved * np.where(np.outer(self._sampled, self._sampled), 1.0, self._losses)
        self.known = self._by_link.sum(axis=0)

    def _widened(self, L: FloatArray) -> FloatArray:
        return np.concatenate([L, np.zeros((*L.shape[:-1], self._loop.states)), -L], axis=-1)


@lru_cache(maxsize=1)
def _with_filter(designer: Designer) -> Lifted:
    loop, model = designer.loop, designer.model
    J, C, V = np.asarray(model.J), np.asarray(loop.C), np.asarray(loop.measurement_variance)
    n, size = loop.states, model.states
    estimate, error, unsent = np.split(np.eye(2 * size + n), [size, size + n], axis=1)  # where each part lies
    by_reading = (estimate[:, :n] - error + unsent[:, :n]) @ J
    by_noise, true = error + by_reading @ C, estimate[:, :n] + error
    A = estimate @ model.A @ estimate.T + unsent @ model.A @ unsent.T + by_noise @ loop.A @ error.T
    W = by_noise @ loop.W @ by_noise.T + by_reading @ V @ by_reading.T
    return lift(
        DesignModel(A, estimate @ model.B, true @ loop.Q @ true.T, model.R, W, 0 * A), int(designer.waits[-1])
    )
