"""What a decision is expected to cost, beyond what was to be expected before it.

Each loop gets a potential x' P(r) x + v(r): its expected cost over the r slots that are left, if it were
sampled periodically. A wait's advantage is its expected cost plus the expected change of the potential.
The potentials cancel in a sum over the episode, and they are 0 at its end.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym._support.values import number
from stmpc_gym.design._bounds import slot_price
from stmpc_gym.design._control import ControlLaw, GainTable
from stmpc_gym.design._designer import Designer, control_law, designers, per_kind
from stmpc_gym.design._loss_costs import Demand, Retries, RetryCosts, SlotCosts, retry_price, slot_premiums
from stmpc_gym.design._riccati import inner
from stmpc_gym.scenario import GilbertElliott, Scenario, derived

_STAGES = 256  # with more slots left than this, the end is taken to be out of sight
_BYTES = 2**26
_SAFE_RADIUS = 0.8


@dataclass(frozen=True, eq=False)
class AdvantageTable:
    """One loop's advantages, by the stage s = min(slots left, last stage).

    With k = min(i, slots left), wait i has
    offset[s, i] + x' P[s, i] x + staleness[next stage, age + k] - staleness[s, age].
    """

    offset: FloatArray  # (stages, waits)
    P: FloatArray  # (stages, waits, states, states)
    staleness: FloatArray  # (stages, ages)
    usual: FloatArray  # (stages, waits); the mean over typical fresh samples
    potential: FloatArray  # (stages, states, states)
    noisy: FloatArray  # (waits,); the part of the long-run `usual` that grows with the noise
    slots: SlotCosts | None = None  # where any loop's loss depends on the slot


class Advantage:
    """The tables behind `WaitCosts` and the advantage reward.

    They hold each loop's expected cost of each wait, relative to sampling that loop periodically.

    The advantage reward's expected sum is the true cost, less a constant. These refinements keep it so:

    - Near the horizon, the potential is the cost of the slots that are left. Plants that are too large for
      such tables keep the long-run potential, and the sum then holds except for terms at the episode's end.
    - Where the loss depends on the slot, a decision is charged for the chance that its next sample is lost.
      The decision after a loss gets that charge back.
    - Where the world differs from the design model, a decision is charged for its clipped input and for the
      true level of the noise. Each slot is then charged for what turns out differently: a spell, a plant that
      leaves its model, a trip, a lost command. Like the true cost, the reward then knows more than is
      observed.
    - A setpoint's step can move a booking after its decision was charged. There the reward is the true cost,
      plus the change of all loops' potentials, less what a step would cost a loop that decides at once.

    Args:
        scenario: The network.
        control: The gains.
        periods: Each loop's period, in slots. By default `usual_periods`.
        price: What each booked slot is charged. So is each idle one, which makes the total a constant. By
            default `usual_price`.
        long_run: Leave out the tables for the slots near an episode's end, which take most of the memory.
    """

    def __init__(
        self,
        scenario: Scenario,
        control: ControlLaw,
        periods: Sequence[int] | None = None,
        price: float | None = None,
        long_run: bool = False,
    ) -> None:
        control.check_fit(scenario)
        control.require_gains("the advantage")
        self._scenario, self._control = scenario, control
        self.price = self.usual_price(scenario) if price is None else number("price", price, high=1e150)
        usual = periods is None or not np.size(periods)
        self.periods = control_law(
            scenario, self.usual_periods(scenario, self.price) if usual else periods
        ).periods
        keys = list(zip(designers(scenario), control.tables, self.periods, strict=True))
        longest, actions = scenario.waits[-1], len(scenario.waits)
        per_stage = 8 * sum(actions * (d.model.states**2 + 2) + longest + 256 for d, *_ in set(keys))
        last = min(scenario.horizon, _STAGES + longest, _BYTES // per_stage)
        # With no room for the end, the long-run potential serves throughout.
        self.last_stage = last if last >= min(scenario.horizon, 2 * longest) and not long_run else 0
        tables = {key: _table(*key, self.price, self.last_stage, scenario.horizon) for key in set(keys)}
        self.premiums = np.zeros(1)  # per slot of the loss's cycle, how much more than `price` it is worth
        if scenario.loss_depends_on_slot:
            demands = {
                key: _demand(key[0], tables[key], key[2], copies) for key, copies in Counter(keys).items()
            }
            solved = _solved_premiums(scenario)  # the programme is slow, and policies share it
            which = self.price, *(np.hstack(demand).tobytes() for demand in demands.values())
            if which not in solved:
                solved[which] = slot_premiums(list(demands.values()), scenario.channels, self.price)
            self.premiums = solved[which].copy()
            tables = {key: replace(tables[key], slots=demands[key].costs(self.premiums)) for key in tables}
        self.tables = [tables[key] for key in keys]  # loops of the same kind, gains and period share theirs

        rates = [min(designer.rates.values()) for designer in designers(scenario)]
        transient = sum(float(np.trace(loop.Q @ loop.initial_moment)) for loop in scenario.loops)
        # The cost scale: by how much a good wait and a poor one typically differ.
        self.scale = max(self.price, sum(rates) / len(rates)) / 4 or transient / scenario.horizon or 1.0

    def check_fit(self, scenario: Scenario, control: ControlLaw) -> None:
        """Raise `InputError` unless the tables were made for this scenario and these gains.

        Args:
            scenario: The network.
            control: The gains.
        """
        if scenario is not self._scenario and scenario.digest != self._scenario.digest:
            raise InputError(
                f'the advantage was made for another scenario, "{self._scenario.name}". Make it anew.'
            )
        if control is not self._control and not control.has_gains_of(self._control):
            raise InputError(f'the advantage was made for other gains, those of "{self._control.name}".')

    @staticmethod
    def usual_price(scenario: Scenario) -> float:
        """Choose the price of a slot that suits a network.

        Args:
            scenario: The network.

        Returns:
            The charge per sample: 0.75 of `slot_price`, or all of it where the loss depends on the slot.
        """
        return price_share(scenario) * slot_price(scenario)

    @staticmethod
    def usual_periods(scenario: Scenario, price: float) -> list[int]:
        """Choose each loop's best period at a price, unless the network has no room for it.

        Gains for a period leave part of the correction to the next sample. If the other loops leave no room
        for that period, the loop waits longer every time, and such gains can then be unstable.

        Args:
            scenario: The network.
            price: The charge per sample.

        Returns:
            A period per loop, in slots.
        """
        return periods_at(scenario, price, lambda designer: designer.rates)


def price_share(scenario: Scenario) -> float:
    """The share of the clearing price that a sample is charged.

    At all of it, loops that compete for single slots leave some of them idle. Where slots have prices of
    their own, they do not.
    """
    return 1.0 if scenario.loss_depends_on_slot else 0.75


def periods_at(
    scenario: Scenario, price: float, rates_of: Callable[[Designer], dict[int, float]]
) -> list[int]:
    """Do `Advantage.usual_periods`, for any cost per slot of each loop's periods."""
    spare = scenario.channels - sum(1 / waits[-1] for waits in scenario.wait_sets)

    def period(_: int, designer: Designer) -> int:
        costs = {
            p: rate + price * (1 + 1e-9) / p for p, rate in rates_of(designer).items()
        }  # see best_period
        room = spare + 1 / designer.waits[-1] + 1e-9
        possible = [p for p in costs if 1 / p <= room]
        best = min(costs, key=costs.__getitem__)
        if best in possible or not possible:
            return best
        kept = min(possible, key=costs.__getitem__)
        closed = designer.lifted.closed_loop(kept, designer.table(best).at(kept)[0])
        return best if np.abs(np.linalg.eigvals(closed)).max() < _SAFE_RADIUS else kept

    return per_kind(scenario, period)


def with_retries(scenario: Scenario, costs: Advantage) -> tuple[float, list[RetryCosts]]:
    """For plans: the price of a slot once retries are counted, and what loss adds for each loop.

    There is nothing to add unless a loop has independent or bursty loss.
    """
    links = [loop.link if loop.by_slot is None else GilbertElliott(0.0, 1.0) for loop in scenario.loops]
    if not any(link.rate for link in links):
        return costs.price, []
    crowd, copies = len(scenario.loops) / scenario.channels, Counter(costs.tables)
    kinds = {
        table: Retries(link, designer.waits, table.usual[-1] - costs.price, table.staleness[-1], crowd)
        for table, link, designer in zip(costs.tables, links, designers(scenario), strict=True)
    }
    price = retry_price([*kinds.values()], list(copies.values()), scenario.channels, 4 * costs.scale)
    own = {table: kind.costs(price) for table, kind in kinds.items()}
    return price, [own[table]._replace(shift=own[table].shift - costs.price) for table in costs.tables]


@derived(by_horizon=False)
def _solved_premiums(scenario: Scenario) -> dict[object, FloatArray]:
    return {}


def _table(
    designer: Designer, gains: GainTable, period: int, price: float, last: int, horizon: int
) -> AdvantageTable:
    lifted, waits, L = designer.lifted, designer.waits, gains.L
    # From `far` on, the potential is the long-run one.
    far = last + 1 if last == horizon else max(0, last - int(waits[-1]))
    potential = _potential(designer, period, last, far)
    stale = designer.staleness(potential)

    stages = np.arange(last + 1)[:, None]
    left = stages if last else np.array([[horizon + waits[-1]]])
    slots, after = np.minimum(waits, left), np.maximum(stages - waits, 0)  # (stages, waits)
    closed = lifted.closed_loop(waits, L)
    P = lifted.stage_cost(slots, L) + closed.mT @ potential[after] @ closed - potential[:, None]
    offset = designer.fixed_cost(waits) + price * (waits < left)
    usual = offset + stale[after, slots] + inner(P, _typical_moment(designer, period, horizon))

    change = _value_change(usual, waits, after, far)
    noisy = usual[-1] - designer.loop.alpha / waits - price * (waits < left[-1])
    return AdvantageTable(offset + change, P, stale, usual + change, potential, noisy)


def _demand(designer: Designer, table: AdvantageTable, period: int, copies: int) -> Demand:
    losses = np.zeros(1) if designer.loop.by_slot is None else designer.loop.by_slot
    return Demand.of(losses, designer.waits, table.usual[-1], table.staleness[-1], period, copies)


def _value_change(usual: FloatArray, waits: IntArray, after: IntArray, far: int) -> FloatArray:
    """v(r - i) - v(r), where v(r) is the least that the usual costs add up to over r slots."""
    from scipy.ndimage import uniform_filter1d

    best, stages = (usual[-1] / waits).argmin(), len(usual)
    rate, period = usual[-1, best] / waits[best], int(waits[best])
    if stages == 1:
        return -rate * waits[None]
    value, line = np.zeros(stages), rate * np.arange(stages)
    for stage in range(1, stages):
        value[stage] = (usual[stage] + value[after[stage]]).min() if stage < far else value[stage - 1] + rate
    # v ripples with the phase to the horizon. Chasing that would crowd like loops into the same slots.
    ripple = (value - line)[1:]
    smooth = uniform_filter1d(uniform_filter1d(ripple, period), period)
    value[1:] += np.minimum(np.arange(1, stages) / period, 1) * (smooth - ripple)
    if far < stages:
        value[far:] = value[far] + line[: stages - far]
    return value[after] - value[:, None]


def _potential(designer: Designer, period: int, last: int, far: int) -> FloatArray:
    """P(r) for r = 0..last: the cost of r slots of periodic control, blended into P_T up to `far`."""
    gain, terminal = designer.table(period).at(period)
    closed = designer.lifted.closed_loop(period, gain)
    potential = designer.lifted.stage_cost(np.minimum(np.arange(last + 1), period), gain)
    for stage in range(period + 1, last + 1):
        potential[stage] += closed.T @ potential[stage - period] @ closed
    if far <= last:
        weight = np.minimum(np.arange(last + 1) / far, 1) ** 4 if far else np.ones(1)
        potential += weight[:, None, None] * (terminal - potential)
    return potential


def _typical_moment(designer: Designer, period: int, horizon: int) -> FloatArray:
    """The expectation of x x' at a sample halfway through an episode of periodic control."""
    closed = designer.lifted.closed_loop(period, designer.table(period).at(period)[0])
    moment, noise = designer.model.initial_moment, designer.lifted.W[period]
    for _ in range((horizon // (2 * period)).bit_length()):  # each round doubles the time covered
        moment = closed @ moment @ closed.T + noise
        noise, closed = closed @ noise @ closed.T + noise, closed @ closed
    return moment
