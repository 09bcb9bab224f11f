"""What it costs a loop that its loss depends on the slot.

A decision is charged at once for the chance that its next sample is lost, and a loop whose sample was lost
gets that charge back. A value per slot of the loss's cycle says how well placed the loop then is to reach
good slots. Both cancel over an episode, as the other potentials do.
"""

from typing import NamedTuple

import numpy as np

from stmpc_gym._support.types import FloatArray, IntArray


class SlotCosts(NamedTuple):
    lost: FloatArray  # (ages,); what it costs to lose a sample after that many slots
    values: FloatArray  # (cycle,); of being sampled in each slot of the cycle
    rate: float  # what the best choice of slots adds to the loop's cost per slot


def slot_costs(
    losses: FloatArray, waits: IntArray, usual: FloatArray, staleness: FloatArray, period: int
) -> SlotCosts:
    """`usual` holds each wait's long-run advantage without loss, and `staleness` the long-run one by age."""
    ages = np.minimum(np.arange(len(staleness)), len(staleness) - 1 - period)
    lost = np.maximum(staleness[ages + period] - staleness[ages] - staleness[period], 0)
    arrivals = (np.arange(len(losses))[:, None] + waits) % len(losses)
    costs, values = usual - usual.min() + losses[arrivals] * lost[waits], np.zeros(len(losses))
    for _ in range(40 * int(waits[-1])):  # relative value iteration, with time made uniform
        change = ((costs + values[arrivals] - values[:, None]) / waits).min(axis=1)
        values += (change - change.mean()) / 2
        if np.ptp(change) <= 1e-6 * costs.mean() / waits[-1]:
            break
    return SlotCosts(lost, values - values.min(), float(change.mean()))
