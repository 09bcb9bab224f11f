"""Schedulers that are a lookup table, the paper's MPC first."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from stmpc_gym._support.types import BoolArray, IntArray, Observation
from stmpc_gym.design import ScoreTable, control_law
from stmpc_gym.policies._base import ControlLike, Designed, Traits, control_of
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Simulator

FORMAT_VERSION = 1
_RULE = (
    "Take the feasible k of least offset[k] + x' P[k] x + staleness[a + waits[k]] - staleness[a], the "
    "first of equals, and hold u = -L[k] x, clipped to input_low and input_high. In first_slot, first_offset "
    "replaces offset. x is the sample less equilibrium_state, or else its prediction by x+ = A x + B u; "
    "with a delay, it ends in the inputs on their way. The actuator gets u plus equilibrium_input. a is the "
    "slots since the last received sample, at most len(staleness) - 1 - the longest wait. Indices count "
    "from 0, so in MATLAB and Octave write staleness(a + waits(k) + 1) - staleness(a + 1)."
)
_FILTER = (
    "In every slot, a sensor with a filter predicts x = A x + B u, and then adds filter_gain (y - C x) to "
    "the plant's states in x. In C x, x has only those states, and y is its reading less C "
    "equilibrium_state. Its sample is those states."
)


class Lookup(Designed):
    """A scheduler that is a table: it picks the feasible wait of least score, the shortest of equals.

    The benchmark runs its episodes wholly in compiled code, and `export_c` writes it as C.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        control: The gains, as in `Policy`.
        scores: One table per loop.
    """

    thread_safe = True
    _traits = Traits(baseline=True, repeatable=True, decides_by="table")
    _packed_tables: Simulator | None = None  # made on first use

    def __init__(self, scenario: ScenarioLike, control: ControlLike, scores: Sequence[ScoreTable]) -> None:
        super().__init__(scenario, control)
        self.scores = tuple(scores)

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        if self._packed_tables is None:
            gains = replace(self.control, inputs=None)
            self._packed_tables = Simulator(self.scenario, gains, scores=self.scores)
        return self._packed_tables.choose(observations, masks)

    def to_dict(self) -> dict[str, Any]:
        """All that a real controller needs to decide as this policy does; docs/formats.md describes it."""
        control_of(self.scenario, self).require_gains("a lookup table")
        scenario, loops = self.scenario, []
        for loop, period, first_slot, gains, scores in zip(
            scenario.loops,
            scenario.periods,
            scenario.first_slots,
            self.control.tables,
            self.scores,
            strict=True,
        ):
            arrays: dict[str, Any] = {
                "waits": gains.waits,
                "L": gains.L,
                "P": scores.P,
                "offset": scores.offset,
                "first_offset": scores.offset if scores.first_offset is None else scores.first_offset,
                "staleness": np.zeros(gains.waits[-1] + 1) if scores.staleness is None else scores.staleness,
                "A": loop.model.A,
                "B": loop.model.B,
                **dict(zip(("equilibrium_state", "equilibrium_input"), loop.operating_point, strict=True)),
                **dict(zip(("state_names", "input_names"), loop.labels, strict=True)),
            }
            if loop.model.J is not None:
                arrays |= {"C": loop.C, "filter_gain": loop.model.J}
            if loop.input_limit is not None:
                low, high = np.nan_to_num(loop.input_bounds)  # JSON has no infinity
                arrays |= {"input_low": low, "input_high": high}
                arrays |= {"input_limit": high} if np.array_equal(-low, high) else {}
            head = {
                "name": loop.name,
                "period": period,
                "terminal_period": int(gains.period),
                "alpha": loop.alpha,
                "delay": loop.delay,
                "first_slot": first_slot,
            }
            loops.append(head | {key: np.asarray(value).tolist() for key, value in arrays.items()})
        head = {"format_version": FORMAT_VERSION, "scenario": scenario.name, "control": self.control.name}
        return head | {
            "channels": scenario.channels,
            "slot_seconds": scenario.slot_seconds,
            "rule": _RULE,
            "filter": _FILTER,
            "loops": loops,
        }

    def _as_lookup(self) -> Self | None:
        return None if self.overrides(Lookup) or self.control.inputs else self

    def _work_out(self) -> None:
        self._packed_tables = None


class SelfTriggeredMPC(Lookup):
    """The MPC of Henriksson et al.: the feasible wait i that minimises alpha / i + x' P_i x.

    That is the paper's Algorithm 1 for one loop, and its Algorithm 2 for several.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
    """

    _traits = Traits(baseline=True, repeatable=True, reference=True, ignores_slots=True, decides_by="table")

    def __init__(self, scenario: ScenarioLike) -> None:
        scenario = Scenario.load(scenario)
        control = control_law(scenario)
        pairs = [(loop.alpha, table) for loop, table in zip(scenario.loops, control.tables, strict=True)]
        scores = {(alpha, table): ScoreTable(alpha / table.waits, table.P) for alpha, table in set(pairs)}
        super().__init__(scenario, control, [scores[pair] for pair in pairs])
