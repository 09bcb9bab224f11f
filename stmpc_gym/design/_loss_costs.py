"""What lost samples add to a loop's cost: in slots that lose more than others, and through its retries."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stmpc_gym._support.threads import in_own_thread
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.scenario import GilbertElliott, Scenario

_MOST_OPTIONS = 50_000  # in the programme for the prices
_RETRIES = 3  # in a row that are counted. Under heavy loss, all of them would cost infinitely much
_SCARCITY = 1.5  # a wait that is the share s of the loops per channel is free with the chance s to this power
_AGES = 24  # at which the retries are worked out; the rest is interpolated


class SlotCosts(NamedTuple):
    """What it costs a loop that its loss depends on the slot.

    A decision is charged at once for the chance that its next sample is lost, and a loop whose sample was
    lost gets that charge back. A value per slot of the loss's cycle says how well placed the loop then is to
    reach good slots, which others want too. Both cancel over an episode, as the other potentials do.
    """

    lost: FloatArray  # (ages,); what it costs to lose a sample after that many slots
    values: FloatArray  # (cycle,); of being sampled in each slot of the cycle
    rate: float  # what the best choice of slots adds to the loop's cost per slot


class Demand(NamedTuple):
    """Loops of one kind."""

    losses: FloatArray  # (cycle,)
    waits: IntArray
    usual: FloatArray  # (waits,) each one's long-run advantage without loss
    lost: FloatArray  # as in SlotCosts
    copies: int

    @classmethod
    def of(
        cls,
        losses: FloatArray,
        waits: IntArray,
        usual: FloatArray,
        stale: FloatArray,
        period: int,
        copies: int,
    ) -> "Demand":
        ages = np.minimum(np.arange(len(stale)), len(stale) - 1 - period)
        lost = np.maximum(stale[ages + period] - stale[ages] - stale[period], 0)
        return cls(losses, waits, usual, lost * losses.any(), copies)

    def options(self, cycle: int) -> tuple[IntArray, FloatArray]:
        """(cycle, waits) each: the slot that a wait leads to, and its expected cost."""
        arrivals = (np.arange(cycle)[:, None] + self.waits) % cycle
        return arrivals, self.usual + self.losses[arrivals % len(self.losses)] * self.lost[self.waits]

    def costs(self, premiums: FloatArray) -> SlotCosts:
        """By relative value iteration, with time made uniform."""
        cycle = math.lcm(len(self.losses), len(premiums))
        (arrivals, costs), premiums, values = self.options(cycle), np.resize(premiums, cycle), np.zeros(cycle)
        costs += premiums[arrivals] - self.usual.min()
        for _ in range(40 * int(self.waits[-1])):
            change = ((costs + values[arrivals] - values[:, None]) / self.waits).min(axis=1)
            values += (change - change.mean()) / 2
            if np.ptp(change) <= 1e-6 * np.abs(costs).mean() / self.waits[-1]:
                break
        return SlotCosts(self.lost, values - values.min() + premiums, float(change.mean()))


def premium_options(scenario: Scenario) -> int:
    """The size of the programme for the premiums, at most. It is 0 where there is none."""
    loops = [(scenario.loops[kind].by_slot, scenario.wait_sets[kind]) for kind in set(scenario.kinds)]
    cycle = math.lcm(*(len(losses) for losses, _ in loops if losses is not None))
    options = cycle * sum(len(waits) for _, waits in loops)
    return options if scenario.loss_depends_on_slot and options <= _MOST_OPTIONS else 0


def slot_premiums(demands: Sequence[Demand], channels: int, price: float) -> FloatArray:
    """How much more than the mean each slot of the common cycle is worth.

    These are the multipliers of the slots' capacity, where each loop may mix its waits at random.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    cycle = math.lcm(*(len(demand.losses) for demand in demands))
    if cycle * sum(len(demand.waits) for demand in demands) > _MOST_OPTIONS:
        return np.zeros(1)
    costs, flows, loads, totals = [], [], [], []
    for demand in demands:
        arrivals, own = demand.options(cycle)
        columns = np.arange(own.size)
        into, out = (
            sparse.csr_array((np.ones(own.size), (rows, columns)), (cycle, own.size))
            for rows in (arrivals.ravel(), columns // len(demand.waits))
        )
        flows.append(sparse.vstack([into - out, np.tile(demand.waits, (1, cycle))]))
        loads.append(into)
        costs.append(own.ravel() - price)
        totals += [0] * cycle + [cycle * demand.copies]
    scale = float(np.median(np.abs(np.concatenate(costs)))) or 1.0
    capacity, balance = (sparse.hstack(loads), np.full(cycle, channels)), (sparse.block_diag(flows), totals)
    result = in_own_thread(
        lambda: linprog(np.minimum(np.concatenate(costs) / scale, 1e4), *capacity, *balance)
    )
    prices = -scale * result.ineqlin.marginals if result.success else np.zeros(cycle)
    return prices - prices.mean()


class RetryCosts(NamedTuple):
    """What independent or bursty loss adds to a loop's advantages.

    At the age a, wait i gains shift[i] + chances[a > 0, i] * lost[a + i] - lost[a].
    """

    chances: FloatArray  # (2, waits); that the next sample is lost, after one that arrived or was lost
    shift: FloatArray  # (waits,); for the slot's price and the loop's usual cost, which loss raises
    lost: FloatArray  # (ages,); what it costs to have lost the sample at this age
    stale: FloatArray  # (ages,); as in AdvantageTable
    load: float  # the loop's transmissions per slot


class Retries(NamedTuple):
    """One loop alone, which may choose any wait after a sample, but only a free one after a loss."""

    link: GilbertElliott
    waits: IntArray
    usual: FloatArray  # (waits,) each one's long-run advantage without loss, less the price that is in it
    stale: FloatArray  # (ages,)
    crowd: float  # loops per channel

    def chances(self) -> FloatArray:
        """As in RetryCosts. The last sample's fate is evidence of the link's state, which then fades."""
        link = self.link
        fates = np.maximum([1 - link.rate, link.rate], 1e-12)
        was_bad = link.bad_share * np.array([1 - link.in_bad, link.in_bad]) / fates
        is_bad = link.bad_share + np.outer(
            was_bad - link.bad_share, (1 - link.to_bad - link.to_good) ** self.waits
        )
        return link.in_good + is_bad * (link.in_bad - link.in_good)

    def costs(self, price: float) -> RetryCosts:
        """By policy iteration on the cost per slot of a cycle from one received sample to the next."""
        waits, stale, chances = self.waits, self.stale, self.chances()
        oldest = min(len(stale) - 1 - waits[-1], (_RETRIES + 1) * waits[-1])  # 0 without loss
        ages = np.unique(np.geomspace(1, max(oldest, 1), _AGES).round()).astype(int)
        later, free = ages[:, None] + waits, np.minimum(waits / self.crowd, 1) ** _SCARCITY
        free[-1] = 1
        steps = np.array(np.broadcast_arrays(self.usual + price, waits, 1.0))  # cost, slots and samples
        retry = np.repeat(steps[:, None], len(ages), axis=1)
        if oldest:
            retry[0] += np.maximum(stale[later] - stale[ages, None] - stale[waits], 0)
        rate = float((steps[0] / waits).min())
        for _ in range(8):
            tail = np.zeros((3, len(ages)))  # the same three, from a loss at each age to the cycle's end
            for _ in range(_RETRIES if oldest else 0):
                options = retry + chances[1] * _between(ages, tail, later)
                order = (options[0] - rate * options[1]).argsort(axis=1)
                none_better = np.cumprod(np.insert(1 - free[order][:, :-1], 0, 1, axis=1), axis=1)
                tail = (np.take_along_axis(options, order[None], axis=2) * none_better * free[order]).sum(
                    axis=2
                )
            cost, slots, samples = steps + chances[0] * _between(ages, tail, waits)
            best = (cost / slots).argmin()
            before, rate = rate, float(cost[best] / slots[best])
            if abs(rate - before) <= 1e-4 * abs(rate):
                break
        to_pay, to_go, _ = _between(ages, tail, np.arange(1, len(stale)))
        lost = np.append(0.0, to_pay - rate * to_go)
        return RetryCosts(chances, price - rate * waits, lost, stale, float(samples[best] / slots[best]))


def _between(ages: IntArray, rows: FloatArray, wanted: IntArray) -> FloatArray:
    """Interpolate each row, in a way that suits exponential growth."""
    return np.sinh([np.interp(wanted, ages, row) for row in np.arcsinh(rows)])


def retry_price(loops: Sequence[Retries], copies: Sequence[int], channels: int, guess: float) -> float:
    """The least price at which these loops and their retries fit the channels on average, within 3 %."""

    def is_overfull(price: float) -> bool:
        return bool(np.dot([each.costs(price).load for each in loops], copies) > channels + 1e-9)

    if not is_overfull(0.0):
        return 0.0
    low, high = guess / 64, guess * 2**14
    for _ in range(9):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_overfull(middle) else (low, middle)
    return high
