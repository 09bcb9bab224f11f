"""Periodic sampling, exactly: its expected cost over a horizon, and how its moments grow under loss."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from stmpc_gym._numerics.units import natural_units, reach, reachable_basis
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.design._control import ControlLaw, GainTable
from stmpc_gym.design._designer import Designer, checked_periods, control_law, designers
from stmpc_gym.design._riccati import Lifted, NumericalError, finite_gramian, inner, lift
from stmpc_gym.scenario import DesignModel, Loop, Scenario, ScenarioLike, tracking_of

_SMALL = 12  # states and inputs, up to which the map of the second moments is written out
_DOUBLINGS = 20  # of the periods over which a step is followed


def periodic_cost(
    scenario: ScenarioLike,
    periods: int | Sequence[int],
    offsets: int | Sequence[int],
    control: ControlLaw | None = None,
) -> float:
    """Work out the exact expected cost of periodic sampling, without simulating.

    It is exact for the design model, with the initial transient and lost samples and commands, and
    also under gusts. Whether the loops collide is not checked. With setpoints there is no exact cost, and it
    raises `InputError`.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        periods: Slots between samples: one number, or one per loop.
        offsets: Each loop's first wait, from its first slot. It sets the slots that the loop gets.
        control: Gains to use in place of those for these periods.

    Returns:
        The cost per slot over the scenario's horizon.

    Example:
        >>> from stmpc_gym.design import periodic_cost
        >>> round(periodic_cost("two-loop", 2, offsets=[2, 1]), 1)
        2.5
    """
    scenario = Scenario.load(scenario)
    if scenario.uses("setpoint"):
        raise InputError(
            "there is no exact cost with setpoints. Simulate the schedule with benchmark.compare."
        )
    return modelled_cost(scenario, periods, offsets, control)


def modelled_cost(
    scenario: Scenario,
    periods: int | Sequence[int],
    offsets: int | Sequence[int],
    control: ControlLaw | None = None,
) -> float:
    """Do `periodic_cost`, with an estimate for any setpoints."""
    periods, offsets = checked_periods(scenario, periods), checked_periods(scenario, offsets, "offset")
    law = control or control_law(scenario, periods)  # which refuses a period that does not work
    law.check_fit(scenario)
    law.require_gains("the exact cost")
    if law.is_misled_in(scenario):
        raise InputError("the exact cost needs a controller that was built for this scenario's plants.")
    keys = list(zip(designers(scenario), law.tables, periods, offsets, scenario.first_slots, strict=True))
    costs = {key: loop_costs(*key[:3], np.array([key[3]]), scenario.horizon, key[4]) for key in set(keys)}
    return sum(float(costs[key][0]) for key in keys)


def loop_costs(
    designer: Designer, table: GainTable, period: int, firsts: IntArray, horizon: int, start: int | IntArray
) -> FloatArray:
    """One loop's expected cost per slot for each first wait after the slot `start`.

    Several starts must all be above 0. The cost is infinite where it overflows.
    """
    is_late = bool(np.any(start))
    kind = _Moments if designer.model.J is None else _FilterMoments
    moments = (_CommandMoments if designer.loop.command_loss else kind)(designer, len(firsts), is_late)
    left, total, gain = np.full(len(firsts), horizon), np.zeros(len(firsts)), table.at(period)[0]

    def decide(waits: int | IntArray, L: FloatArray, alpha: float = designer.loop.alpha) -> FloatArray:
        slots = np.clip(left, 0, waits)
        cost = np.where(slots > 0, alpha / waits + moments.cost(slots, L), 0.0)
        moments.advance(waits, L)
        left[:] -= waits
        return cost

    losses = designer.loop.by_slot
    cycle = (
        1 if losses is None else len(losses) // math.gcd(len(losses), period)
    )  # periods until the loss repeats
    with np.errstate(all="ignore"):
        if is_late:
            total += decide(start, 0 * gain, alpha=0.0)
        total += decide(firsts, table.L[np.searchsorted(table.waits, firsts)])
        if moments.is_plain and (repeats := int(left.min()) // period) > 0:
            total += repeats * designer.loop.alpha / period + moments.repeat(period, gain, repeats)
            left -= repeats * period
        while (repeats := int(left.min()) // (cycle * period)) > 0:
            before = moments.state()
            cost = sum(decide(period, gain) for _ in range(cycle))
            settled = np.abs(moments.state() - before).max() <= 1e-13 * np.abs(before).max()
            repeats = repeats if settled or not np.isfinite(cost).any() else 1
            total += repeats * cost
            left -= (repeats - 1) * cycle * period
        while left.max() > 0:
            total += decide(period, gain)
    return np.where(np.isfinite(total), total / horizon + _cost_of_steps(designer, table, period), np.inf)


def _cost_of_steps(designer: Designer, table: GainTable, period: int) -> float:
    """What a setpoint adds per slot, if each of its steps meets the loop at rest and no sample is lost."""
    tracking = tracking_of(designer.loop)
    if tracking is None:
        return 0.0
    gain = table.at(period)[0]
    closed = designer.lifted.closed_loop(period, gain)
    with np.errstate(all="ignore"):
        errors = finite_gramian(closed, tracking.X @ tracking.jumps @ tracking.X.T, _DOUBLINGS)
        following = inner(designer.lifted.stage_cost(period, gain), errors)
    unnoticed = (designer.fixed_cost(period) - designer.loop.alpha / period) / period
    return float(np.nan_to_num(following + unnoticed, nan=np.inf, posinf=np.inf))


class _Moments:
    """Second moments at a sampling instant, for a batch of first waits.

    The prediction and its error are uncorrelated. The error's moment is split by the state of the link.
    """

    def __init__(self, designer: Designer, batch: int, is_late: bool) -> None:
        self._lifted, self._loop, link = designer.lifted, designer.loop, designer.loop.link
        self.known = np.tile(designer.model.initial_moment, (batch, 1, 1))  # (batch, states, states)
        self._error = np.zeros((2, *self.known.shape))  # (good or bad, batch, states, states)
        self._shares = np.array([1 - link.bad_share, link.bad_share]).reshape(2, 1, 1, 1)
        self._losses = np.array([link.in_good, link.in_bad]).reshape(2, 1, 1, 1)
        self._by_slot, self._slots = designer.loop.by_slot, np.zeros(batch, dtype=np.int64)
        if is_late and link.rate and designer.model.J is None:  # nobody has seen x(0)
            self.known, self._error = 0 * self.known, self._shares * self.known
        self._memory = 1 - link.to_bad - link.to_good  # the chain's second eigenvalue
        self._lossy = link.rate > 0
        self.is_plain = not self._lossy and designer.model.J is None

    def state(self) -> FloatArray:
        return np.append(self.known, self._error)

    def cost(self, slots: IntArray, L: FloatArray) -> FloatArray:
        """Of holding the input for so many slots."""
        lifted = self._lifted
        cost = lifted.noise_cost[slots] + inner(lifted.stage_cost(slots, L), self.known)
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
        losses = self._losses_after(waits)
        self.known += ((1 - losses) * error).sum(axis=0)
        self._error = losses * error

    def repeat(self, period: int, L: FloatArray, count: int) -> FloatArray:
        """If `is_plain`: `cost` and `advance` over so many periods, by repeated doubling."""
        lifted, total = self._lifted, np.zeros(len(self.known))
        F, W = lifted.closed_loop(period, L), lifted.W[period]
        S, noise_cost = lifted.stage_cost(period, L), lifted.noise_cost[period]
        while count:
            if count % 2:
                total += noise_cost + inner(S, self.known)
                self.known = F @ self.known @ F.T + W
            noise_cost, S = 2 * noise_cost + inner(S, W), S + F.T @ S @ F
            F, W, count = F @ F, W + F @ W @ F.T, count // 2
        return total

    def _losses_after(self, waits: int | IntArray) -> FloatArray:
        """Go on to the next sample. Returns its chance of being lost, by the link's state and the batch."""
        self._slots += waits
        if self._by_slot is None:
            return self._losses
        return self._by_slot[self._slots % len(self._by_slot), None, None]


class _FilterMoments(_Moments):
    """The same with a sensor.

    Its filter starts without error, so the design model holds only once it has settled.

    This follows the estimate, the filter's error, and the estimate less the controller's prediction.
    """

    def __init__(self, designer: Designer, batch: int, is_late: bool) -> None:
        super().__init__(designer, batch, is_late)
        self._lifted, self._lossy, size = _with_filter(designer), False, designer.model.states
        self._errors = 0 if designer.model.J is None else self._loop.states  # of the filter
        self.known = np.pad(self.known, ((0, 0), *[(0, size + self._errors)] * 2))
        if is_late:  # the prediction starts at 0, so all of the estimate is unsent
            both = np.r_[:size, size + self._errors : self.known.shape[1]]
            self.known[:, both[:, None], both] = np.tile(designer.model.initial_moment, (2, 2))
        self._by_link = self._shares * self.known
        # What a sample leaves as it is.
        self._sampled = np.arange(self.known.shape[1]) < size + self._errors

    def cost(self, slots: IntArray, L: FloatArray) -> FloatArray:
        return super().cost(slots, self._widened(L))

    def advance(self, waits: int | IntArray, L: FloatArray) -> None:
        closed = self._lifted.closed_loop(waits, self._widened(L))
        self._sample(waits, closed @ self._by_link @ closed.mT, self._lifted.W[waits])

    def _sample(self, waits: int | IntArray, grown: FloatArray, W: FloatArray) -> None:
        """Add the noise to what has `grown` over the wait, move the link on, and take the sample."""
        kept = np.reshape(self._memory**waits, (-1, 1, 1))
        moved = kept * grown + self._shares * ((1 - kept) * grown.sum(axis=0) + W)
        self._by_link = moved * np.where(
            np.outer(self._sampled, self._sampled), 1.0, self._losses_after(waits)
        )
        self.known = self._by_link.sum(axis=0)

    def _widened(self, L: FloatArray) -> FloatArray:
        return np.concatenate([L, np.zeros((*L.shape[:-1], self._errors)), -L], axis=-1)


class _CommandMoments(_FilterMoments):
    """The same where commands are lost, with or without a sensor. The held input is then a state too."""

    def __init__(self, designer: Designer, batch: int, is_late: bool) -> None:
        super().__init__(designer, batch, is_late)
        self._inputs = designer.model.inputs
        self.known = self._padded(self.known)
        self._by_link = self._shares * self.known
        self._sampled = np.append(self._sampled, np.ones(self._inputs, dtype=bool))
        self.is_plain = False

    def cost(self, slots: IntArray, L: FloatArray) -> FloatArray:
        lifted = self._lifted
        weights = np.block([[lifted.Q[slots], lifted.N[slots]], [lifted.N[slots].mT, lifted.R[slots]]])
        return lifted.noise_cost[slots] + inner(weights, self._commanded(self.known, L))

    def advance(self, waits: int | IntArray, L: FloatArray) -> None:
        F = _holding(self._lifted, waits)
        self._sample(waits, F @ self._commanded(self._by_link, L) @ F.mT, self._padded(self._lifted.W[waits]))

    def _commanded(self, moments: FloatArray, L: FloatArray) -> FloatArray:
        G = _commanding(self._widened(L))
        lost = self._loop.command_loss * (self._slots > 0)[:, None, None]
        return (1 - lost) * (G @ moments @ G.mT) + lost * moments

    def _padded(self, M: FloatArray) -> FloatArray:
        return np.pad(M, [(0, 0)] * (M.ndim - 2) + [(0, self._inputs)] * 2)


def _holding(lifted: Lifted, waits: int | IntArray) -> FloatArray:
    """The map of (x, u) over a wait."""
    top = np.concatenate([lifted.A[waits], lifted.B[waits]], axis=-1)
    n, width = top.shape[-2:]
    bottom = np.broadcast_to(np.eye(width - n, width, n), (*top.shape[:-2], width - n, width))
    return np.concatenate([top, bottom], axis=-2)


def _commanding(L: FloatArray) -> FloatArray:
    """The map of (x, u) by a command that arrives."""
    m, n = L.shape[-2:]
    G = np.zeros((*L.shape[:-2], n + m, n + m))
    G[..., :n, :n] = np.eye(n)
    G[..., n:, :n] = -L
    return G


@lru_cache(maxsize=1)
def _with_filter(designer: Designer) -> Lifted:
    """Lift the joint system of the estimate, the filter's error if there is a filter, and what is unsent."""
    loop, model = designer.loop, designer.model
    if model.J is None:
        state, unsent = np.split(np.eye(2 * model.states), 2, axis=1)
        A = state @ model.A @ state.T + unsent @ model.A @ unsent.T
        W = (state + unsent) @ model.W @ (state + unsent).T
        return lift(
            DesignModel(A, state @ model.B, state @ model.Q @ state.T, model.R, W, 0 * A),
            int(designer.waits[-1]),
        )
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


def is_stable(loop: Loop, period: int, slot: int | None = None, L: FloatArray | None = None) -> bool:
    """When sampled in the slots `slot` + m `period`; by default, whichever slots those are."""
    return max(moment_growth(loop, period, slot, L=L)) < 1 - 1e-12


def moment_growth(
    loop: Loop, period: int, slot: int | None = None, order: int = 2, L: FloatArray | None = None
) -> list[float]:
    """The factor per period by which the error's moments of this order grow in the long run.

    The controller's prediction is stable, and is driven by the prediction's error. A received sample resets
    that error, and each lost one lets it grow as the plant does. So all depends on whether long runs of
    losses become rare faster than the error grows.

    Where the loss depends on the slot and none is given, there is a factor for each choice of slots.

    Lost commands can make the prediction itself unstable, under the gain L, which is by default that of the
    period. Only its second moments are worked out.
    """
    link, losses = loop.link, loop.by_slot
    if losses is None:
        chain = np.array([[1 - link.to_bad, link.to_bad], [link.to_good, 1 - link.to_good]])
        lost = np.linalg.matrix_power(chain, period) * [link.in_good, link.in_bad]
        rarities = [
            np.abs(np.linalg.eigvals(lost if link.to_bad else lost[:1, :1])).max() if link.rate else 0
        ]
    else:
        stride = math.gcd(period, len(losses))
        met = [losses[each::stride] for each in (range(stride) if slot is None else [slot % stride])]
        rarities = [np.exp(np.log(chances).mean()) if chances.all() else 0 for chances in met]
    with np.errstate(over="ignore"):
        factors = [float(rarity and rarity * _radius(loop.model) ** (order * period)) for rarity in rarities]
    by_commands = _command_growth(loop, period, L) if loop.command_loss and order == 2 else 0.0
    return [max(factor, by_commands) for factor in factors]


def _command_growth(loop: Loop, period: int, L: FloatArray | None) -> float:
    """The spectral radius of the map of the second moments of (x, u) over a period."""
    from scipy.sparse.linalg import LinearOperator, eigs

    designer = Designer(loop, [period], period)
    try:
        L = designer.table(period).L[0] if L is None else L
    except NumericalError:
        return np.inf
    units = np.concatenate(natural_units(loop.model.A, loop.model.B, loop.model.Q))
    F = _holding(designer.lifted, period)
    lost, arrived = (M / units[:, None] * units for M in (F, F @ _commanding(L)))
    chance, size = loop.command_loss, len(F)
    if size <= _SMALL:
        whole = chance * np.kron(lost, lost) + (1 - chance) * np.kron(arrived, arrived)
        return float(np.abs(np.linalg.eigvals(whole)).max())

    def over_a_period(flat: FloatArray) -> FloatArray:
        X = flat.reshape(size, size)
        return (chance * lost @ X @ lost.T + (1 - chance) * arrived @ X @ arrived.T).ravel()

    operator = LinearOperator((size**2, size**2), over_a_period, dtype=float)
    return float(np.abs(eigs(operator, 1, v0=np.eye(size).ravel(), return_eigenvectors=False)[0]))


def _radius(model: DesignModel) -> np.float64:
    """The spectral radius of A over the modes that noise reaches. The others are predicted without error."""
    sizes = reach(model.A, np.sqrt(np.abs(model.W.diagonal()))[:, None])
    kept, sizes = np.ix_(sizes > 0, sizes > 0), sizes[sizes > 0]
    A, W = model.A[kept] / sizes[:, None] * sizes, model.W[kept] / np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(W)
    basis = reachable_basis(A, vectors[:, values > 1e-13 * values.max(initial=0)], 1e-10)
    return np.abs(np.linalg.eigvals(basis.T @ A @ basis)).max(initial=0.0)
