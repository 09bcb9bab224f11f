"""What it costs a loop that its loss depends on the slot.

A decision is charged at once for the chance that its next sample is lost, and a loop whose sample was lost
gets that charge back. A value per slot of the loss's cycle says how well placed the loop then is to reach
good slots, which others want too. Both cancel over an episode, as the other potentials do.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stmpc_gym._support.threads import in_own_thread
from stmpc_gym._support.types import FloatArray, IntArray

_MOST_OPTIONS = 50_000  # in the programme for the prices


class SlotCosts(NamedTuple):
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
    return prices - prices.mean()  # type: ignore[no-any-return]
