"""Gain tables for any terminal period, each computed once, and how large the states are under them."""

import hashlib
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import chain, islice, pairwise
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from stmpc_gym._catalog.ids import periodic_name
from stmpc_gym._numerics.units import natural_units
from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.progress import track
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym._support.values import integer, read_only
from stmpc_gym._support.watch import report_design
from stmpc_gym.design._control import ControlLaw, GainTable, ScoreTable
from stmpc_gym.design._riccati import (
    NumericalError,
    aged_covariances,
    closed_form,
    finite_gramian,
    inner,
    lift,
    solve_lyapunov,
    solve_riccati,
    symmetric,
)
from stmpc_gym.scenario import (
    DesignModel,
    Loop,
    Scenario,
    ScenarioLike,
    derived,
    largest_steady_state,
    through_delay,
    tracking_of,
)

T = TypeVar("T")
_CACHE_BYTES = 2**24  # per loop
_MAX_AGE = 255  # an older sample is scored as if it were this old
_MAX_LOSSES = 8  # or as old as after so many losses at the longest wait, if that is more


class _Gains:
    """What has been solved for a design model and its waits. Nothing else of a scenario bears on it."""

    def __init__(self, model: DesignModel, longest: int, delay: int = 0) -> None:
        self.lifted = lift(model, longest)
        self.units = x, u = natural_units(model.A, model.B, model.Q)
        self.balanced = self.lifted if (x == 1).all() and (u == 1).all() else self.lifted.in_units(x, u)
        self.K = None if model.K is None else model.K / u[:, None] * x  # in those units
        self.solutions: dict[int, FloatArray] = {}  # by period
        self.tables: dict[int, GainTable] = {}
        self._undelayed = None
        if delay and model.K is None:
            plain, M, S = through_delay(model, delay)
            self._undelayed = _Gains(plain, longest), M, S

    def solve(self, period: int) -> FloatArray:
        if self._undelayed:  # SciPy's solver is slow on a long chain of inputs, and fails on some
            plain, M, S = self._undelayed
            with np.errstate(all="ignore"):
                return symmetric(S + M.T @ plain.solve(period) @ M)
        solve = solve_riccati if self.K is None else partial(solve_lyapunov, K=self.K)
        return solve(self.balanced, period) / np.outer(*[self.units[0]] * 2)


_GAINS: WeakValueDictionary[object, _Gains] = WeakValueDictionary()  # shared while they are in use


class Designer:
    """The mathematics of one loop. `designers` makes these.

    `lifted` holds the loop's matrices over each wait. The methods raise `InputError` for a period that does
    not work, and `rates` lists those that do.

    Args:
        loop: A loop from `scenario.loops`.
        waits: Its waits, ascending, in slots.
        period: Its reservation period, in slots.
        wake: Whether a new setpoint wakes it.
    """

    def __init__(self, loop: Loop, waits: Sequence[int], period: int, wake: bool = False) -> None:
        self.loop, self.model = loop, loop.model
        self.wake = wake
        self.waits = np.array(waits, dtype=np.int64)
        read_only(self.waits)
        self.period = period
        model = self.model
        parts = model.A, model.B, model.Q, model.R, model.W, model.floor, () if model.K is None else model.K
        key = tuple(waits), model.B.shape, hashlib.sha256(np.concatenate(parts, axis=None).tobytes()).digest()
        self._gains = _GAINS.get(key) or _GAINS.setdefault(key, _Gains(model, waits[-1], loop.delay))
        self.lifted = self._gains.lifted

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self) and type(self) is Designer:
            raise AttributeError(f"{name} cannot be changed, since scenarios share their designers.")
        super().__setattr__(name, value)

    @cached_property
    def free(self) -> "Designer":
        """The same loop with our gains in place of its own K. The bounds use this."""
        return (
            self
            if self.loop.K is None
            else Designer(replace(self.loop, K=None), self.waits.tolist(), self.period, self.wake)
        )

    def riccati(self, period: int) -> FloatArray:
        """Solve the Riccati equation of the loop, lifted over a period T.

        Args:
            period: T, in slots.

        Returns:
            P_T, (states, states). x' P_T x is the cost of sampling every T slots for ever, without noise.
        """
        own = self._gains
        if period not in own.solutions:
            if reason := self.loop.obstacle(period):
                raise NumericalError(f"the plant cannot be stabilised at period {period}: {reason}")
            own.solutions[period] = own.solve(period)
            read_only(own.solutions[period])
        return own.solutions[period]

    def table(self, period: int) -> GainTable:
        """Design the gains for all of the loop's waits.

        Args:
            period: The terminal period, in slots.

        Returns:
            The gain and the cost-to-go of each wait.
        """
        if table := (tables := self._gains.tables).get(period):
            return table
        table = GainTable(self.waits, *self.gains(self.waits, period), period)
        if len(tables) * table.P.nbytes < _CACHE_BYTES:
            tables[period] = table
        return table

    def gains(self, waits: IntArray, period: int) -> tuple[FloatArray, FloatArray]:
        """Design the gains for any waits up to the longest.

        Args:
            waits: (waits,), in slots.
            period: The terminal period, in slots.

        Returns:
            L, (waits, inputs, states), and P, (waits, states, states).
        """
        x, u = self._gains.units
        L, P = closed_form(self._gains.balanced, waits, self.riccati(period) * np.outer(x, x), self._gains.K)
        return L * u[:, None] / x, P / np.outer(x, x)

    def rate(self, period: int) -> float:
        """Work out what periodic sampling costs in the long run, without loss.

        The steps of a setpoint are taken to be rare, so that each meets the loop at rest.

        Args:
            period: T, in slots.

        Returns:
            g(T), the cost per slot.
        """
        return self.rate_at_rest(period) + float(inner(self.riccati(period), self._step_moment))

    def rate_at_rest(self, period: int) -> float:
        """Work out `rate` without what it costs to follow a setpoint's steps, once they have been noticed.

        Args:
            period: T, in slots.

        Returns:
            The cost per slot.
        """
        noise = self.lifted.noise_cost[period] + inner(self.riccati(period), self.lifted.W[period])
        return float(self.fixed_cost(period) + noise) / period

    def fixed_cost(self, waits: int | IntArray) -> Any:
        """Work out what a wait costs whatever the state and the noise.

        That is alpha / wait. Without waking, the loop also stays where it is from a step until the wait ends.

        Args:
            waits: One or several, in slots.

        Returns:
            The cost of each.
        """
        tracking = tracking_of(self.loop)
        if tracking is None or self.wake:
            return self.loop.alpha / waits
        weight = tracking.X.T @ self.model.Q @ tracking.X + tracking.U.T @ self.model.R @ tracking.U
        return self.loop.alpha / waits + inner(weight, tracking.jumps) * waits * (waits - 1) / 2

    @cached_property
    def _step_moment(self) -> FloatArray:
        """The mean of d d' per slot, where d is the change of the steady state."""
        tracking = tracking_of(self.loop)
        return tracking.X @ tracking.jumps @ tracking.X.T if tracking else np.zeros_like(self.model.A)

    @property
    def rates(self) -> dict[int, float]:
        """g(T) for each wait that can serve as a terminal period.

        Each costs a Riccati equation, so a large plant with many waits gets a geometric selection of them.
        """
        return dict(self._rates)

    @cached_property
    def _rates(self) -> dict[int, float]:
        affordable = max(16, int(2e7 / self.model.states**3))
        periods = self.waits
        if len(periods) > affordable:
            periods = periods[np.geomspace(1, len(periods), affordable).round().astype(int) - 1]
        rates = {}
        for period in sorted({*periods.tolist(), self.period}):
            try:
                self.table(period)
            except NumericalError:
                continue
            rates[period] = self.rate(period)
        return rates

    def best_period(self, price: float) -> int:
        """Find the period that this loop would choose if it were alone.

        Args:
            price: The charge per sample.

        Returns:
            The period T of least g(T) + price / T, in slots.
        """
        # At the price that clears the network, one loop is torn between two periods. Rounding must not
        # decide, so the price is raised by a hair: the longer period wins, with which the loops fit.
        price *= 1 + 1e-9
        return min(self._rates, key=lambda period: self._rates[period] + price / period)

    def scores(self, period: int, price: float = 0.0) -> ScoreTable:
        """Work out what each wait costs above periodic sampling, noise included.

        Args:
            period: The terminal period, in slots.
            price: The charge per sample.

        Returns:
            The table by which `NoiseAware` decides.
        """
        terminal, waits = self.riccati(period), self.waits
        offset = self.fixed_cost(waits) + price - waits * (self.rate_at_rest(period) + price / period)
        return ScoreTable(offset, self.table(period).P - terminal, self.staleness(terminal))

    def estimation_cost(self, W: FloatArray | None = None) -> FloatArray:
        """Work out what not seeing the state costs, if the input could change in every slot.

        Args:
            W: (..., ages, states, states), the noise's covariance by age. By default `lifted.W`.

        Returns:
            (..., waits), the cost over each wait.
        """
        model, P, K = self.model, self.free.riccati(1), self.free.gains(np.array([1]), 1)[0][0]
        costs = inner(K.T @ (model.R + model.B.T @ P @ model.B) @ K, self.lifted.W if W is None else W)
        return np.cumsum(costs, axis=-1)[..., self.waits - 1]

    def staleness(self, terminal: FloatArray) -> FloatArray:
        """Work out what the noise of a slots without a sample has cost, and is yet to cost.

        Args:
            terminal: (..., states, states), the cost-to-go after those slots.

        Returns:
            (..., ages), c_a + tr(terminal W_a) for each age a.
        """
        parts = [(self.lifted.noise_cost, self.lifted.W)]
        if self.loop.link.rate:
            parts = chain(parts, self._kept_ageing or self._ageing())  # type: ignore[assignment]
        return np.concatenate([costs + inner(terminal[..., None, :, :], W) for costs, W in parts], axis=-1)

    @property
    def _oldest(self) -> int:
        return max(_MAX_AGE, _MAX_LOSSES * int(self.waits[-1]))

    @cached_property
    def _kept_ageing(self) -> list[tuple[FloatArray, FloatArray]]:
        fits = self._oldest * self.model.A.nbytes < _CACHE_BYTES
        return [tuple(map(np.concatenate, zip(*self._ageing(), strict=True)))] if fits else []  # type: ignore[list-item]

    def _ageing(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """c_a and W_a, one at a time, for the ages that lost samples add to the longest wait."""
        longest = int(self.waits[-1])
        cost = self.lifted.noise_cost[longest]
        for before, W in pairwise(islice(aged_covariances(self.model), longest, longest + self._oldest + 1)):
            cost = cost + inner(self.model.Q, before) + self.model.floor
            yield np.array([cost]), W[None]


def designers(scenario: ScenarioLike) -> tuple[Designer, ...]:
    """Get the mathematics of each loop.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        A `Designer` per loop. Loops of one kind share theirs.
    """
    report_design()
    return _designers(Scenario.load(scenario))


@derived(by_horizon=False)
def _designers(scenario: Scenario) -> tuple[Designer, ...]:
    kinds = {
        kind: Designer(scenario.loops[kind], scenario.wait_sets[kind], scenario.periods[kind], scenario.wake)
        for kind in dict.fromkeys(scenario.kinds)
    }
    for designer in track(kinds.values(), "designing the gains"):
        try:
            designer.table(designer.period)
        except NumericalError as error:
            raise InputError(
                f'loop "{designer.loop.name}": {error}. {_mend(designer, list(kinds.values()))}'
            ) from None
    return tuple(kinds[kind] for kind in scenario.kinds)


def per_kind(scenario: Scenario, compute: Callable[[int, Designer], T]) -> list[T]:
    """compute(index, designer) for each loop, called once per kind."""
    designer = designers(scenario)
    results = {
        kind: compute(kind, designer[kind]) for kind in track(dict.fromkeys(scenario.kinds), "designing")
    }
    return [results[kind] for kind in scenario.kinds]


def control_law(
    scenario: ScenarioLike, periods: int | Sequence[int] | None = None, *, name: str | None = None
) -> ControlLaw:
    """Design the gains of all loops.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        periods: The terminal period, in slots: one number, or one per loop. By default those of the paper's
            MPC.
        name: For reports. By default "mpc" or "periodic:T".

    Returns:
        A gain table per loop.

    Example:
        >>> from stmpc_gym.design import control_law
        >>> control_law("paper-single").tables[0].L.ravel().round(2).tolist()
        [0.7, 0.46, 0.34, 0.28, 0.23]
    """
    scenario = Scenario.load(scenario)
    chosen = scenario.periods if periods is None else checked_periods(scenario, periods)
    tables = []
    for loop, designer, period in zip(scenario.loops, designers(scenario), chosen, strict=True):
        try:
            tables.append(designer.table(period))
        except NumericalError as error:
            raise InputError(f'loop "{loop.name}": {error}. Choose another period.') from None
    return ControlLaw(name or ("mpc" if periods is None else periodic_name(chosen)), tuple(tables))


def checked_periods(
    scenario: Scenario, periods: int | Sequence[int], what: str = "period"
) -> tuple[int, ...]:
    """One of its own waits for each loop."""
    given = list(periods) if isinstance(periods, Sequence | np.ndarray) else [periods] * len(scenario.loops)
    if len(given) != len(scenario.loops):
        raise InputError(
            f"{counted(len(given), what)} given for {counted(len(scenario.loops), 'loop')}. "
            "Give one, or one per loop."
        )
    result = tuple(integer(what, period, 1, 10**9) for period in given)
    for loop, waits, period in zip(scenario.loops, scenario.wait_sets, result, strict=True):
        if period not in waits:
            raise InputError(
                f'loop "{loop.name}": {what} {period} is not among its waits (the longest is {waits[-1]}). '
                "Choose one of them, or raise max_wait."
            )
    return result


def _mend(failed: Designer, everyone: list[Designer]) -> str:
    """Advice that names the longest wait for which every loop with these waits has a sound table."""
    if failed.loop.K is not None:
        return (
            "Shorten max_wait: holding the input of K for that long lets the state outgrow double precision."
        )
    peers = [designer for designer in everyone if np.array_equal(designer.waits, failed.waits)]
    waits = failed.waits.tolist()

    def fails(last: int) -> bool:
        shorter = waits[: last + 1]
        common = next((w for w in shorter[::-1] if not any(peer.loop.obstacle(w) for peer in peers)), None)
        try:
            for peer in peers:
                period = peer.period if peer.period < shorter[-1] else common or shorter[-1]
                peer.gains(peer.waits[: last + 1], period)
        except NumericalError:
            return True
        return False

    edge = bisect_left(range(len(waits)), True, key=fails)
    # Near the edge of double precision, single waits fail before all do.
    for last in range(min(edge + 8, len(waits) - 2), -1, -1):
        if not fails(last):
            return f"The longest wait that works is {waits[last]}: set max_wait = {waits[last]} or less."
    return "No wait works. Check that Q weighs every mode on the unit circle, and that B is not tiny."


def typical_sizes(scenario: Scenario, index: int) -> FloatArray:
    """Per state of a loop's design model: roughly the most that it reaches under periodic control."""
    with suppress(InputError):  # we may have no gains for a loop that runs under the user's own
        return _sizes(designers(scenario)[index])
    model = scenario.loops[index].model
    return np.sqrt((model.initial_moment + model.W).diagonal())


def state_limits(scenario: Scenario, index: int) -> FloatArray:
    """`Loop.limit`, raised for the states that come anywhere near it when all is well."""
    loop = scenario.loops[index]
    if loop.state_limit:
        return np.full(loop.model.states, loop.state_limit)
    sizes = typical_sizes(scenario, index)
    return np.where(1e3 * sizes > loop.limit, np.minimum(1e6 * sizes, 1e18), loop.limit)


@lru_cache(maxsize=1024)
def _sizes(designer: Designer) -> FloatArray:
    lifted, period = designer.lifted, designer.period
    within = lifted.closed_loop(np.arange(period + 1), designer.table(period).at(period)[0])
    moment = finite_gramian(within[-1], designer.model.initial_moment + lifted.W[period], 6)
    sizes = np.sqrt(np.abs((within @ moment * within).sum(axis=2)).max(axis=0))
    sizes = sizes + _sizes_of_steps(designer)
    read_only(sizes)
    return sizes


def _sizes_of_steps(designer: Designer) -> FloatArray:
    """The largest steady states, and the most that each state departs from them on the way there."""
    tracking, period = tracking_of(designer.loop), designer.period
    if tracking is None:
        return np.zeros(designer.model.states)
    fastest = min(designer.rates)
    within = designer.lifted.closed_loop(np.arange(fastest + 1), designer.table(fastest).at(fastest)[0])
    errors, largest = tracking.X * tracking.largest, np.zeros(designer.model.states)
    for _ in range(max(64, 4 * period)):
        largest = np.maximum(largest, np.abs(within @ errors).sum(axis=2).max(axis=0))
        errors = within[-1] @ errors
    return np.maximum(largest, largest_steady_state(designer.loop))
