"""Score tables: the one shape that all lookup schedulers and the shield share."""

from dataclasses import dataclass

import numpy as np

from stmpc_gym._errors import InputError
from stmpc_gym._types import FloatArray
from stmpc_gym.design._control import ControlLaw
from stmpc_gym.design._designer import Designer, designers, per_kind
from stmpc_gym.design._lifting import inner
from stmpc_gym.scenario import Scenario

MAX_AGE = 255  # an older sample is scored as if it were this old


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """Scores wait i as offset_i + x' P_i x + staleness[age + i] - staleness[age].

    x is the loop's sample, or its prediction where the sample was lost; only then is the age above 0.
    """

    offset: FloatArray  # (waits,)
    P: FloatArray  # (waits, states, states)
    staleness: FloatArray | None = None  # (longest wait + MAX_AGE + 1,), or shorter on a perfect link
    first_offset: FloatArray | None = None  # (waits,); replaces the offset at slot 0


def mpc_scores(scenario: Scenario) -> list[ScoreTable]:
    """The paper's value of each wait."""
    return per_kind(scenario, lambda _, d: ScoreTable(d.loop.alpha / d.waits, d.table(d.period).P))


def noise_aware_scores(designer: Designer, period: int, price: float = 0.0) -> ScoreTable:
    """What each wait costs above sampling every `period` slots, noise and the price of a slot included."""
    terminal, waits = designer.riccati(period), designer.waits
    offset = designer.loop.alpha / waits + price - waits * (designer.rate(period) + price / period)
    return ScoreTable(offset, designer.table(period).P - terminal, staleness(designer, terminal))


def shield_scores(scenario: Scenario, control: ControlLaw) -> list[ScoreTable]:
    """x' P_i x, for a control law under which x' P_p x is a Lyapunov function."""
    for loop, designer, gains in zip(scenario.loops, designers(scenario), control.tables, strict=True):
        own = designer.table(designer.period).L
        if not np.allclose(gains.L, own, rtol=1e-6, atol=1e-9 * np.abs(own).max()):
            raise InputError(
                f'shield=True needs the paper\'s gains, but loop "{loop.name}" has those of '
                f'"{control.name}". '
                f"The stability proof falls back on the reserved wait, {designer.period}, so it holds only "
                'for the gains with that terminal period. Use control="mpc".'
            )
    return per_kind(scenario, lambda _, d: ScoreTable(np.zeros(len(d.waits)), d.table(d.period).P))


def staleness(designer: Designer, terminal: FloatArray) -> FloatArray:
    """c_a + tr(terminal W_a): what the noise of a slots without a sample has cost, and is yet to cost.

    The last axis is a. Before it come the axes of a stack of terminal costs.
    """
    lifted, loop = designer.lifted, designer.loop
    values = [cost + inner(terminal, W) for cost, W in zip(lifted.noise_cost, lifted.W, strict=True)]
    W, cost, per_slot = lifted.W[-1], lifted.noise_cost[-1], loop.W
    for _ in range(MAX_AGE if loop.link.rate else 0):
        if W.max() < 1e60:  # by then the loop has long diverged
            cost, W = cost + inner(loop.Q, W), loop.A @ W @ loop.A.T + per_slot
        values.append(cost + inner(terminal, W))
    return np.stack(values, axis=-1)
