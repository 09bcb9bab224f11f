"""Schedulers that are a lookup table, the paper's MPC first."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np

from stmpc_gym._catalog.policies import listing_of
from stmpc_gym._support.types import BoolArray, IntArray, Observation
from stmpc_gym.design import ScoreTable, control_law
from stmpc_gym.policies._base import AnyHorizon, ControlLike, Policy
from stmpc_gym.scenario import Scenario, ScenarioLike, tracking_of
from stmpc_gym.simulation import BookingSimulator

FORMAT_VERSION = 2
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
_SETPOINT = (
    "A loop with setpoint_C follows a setpoint r for y = setpoint_C x, both counted from the equilibrium. At "
    "a decision, clip r to within max_error of y. The rule then takes x - steady_state r for x, and adds "
    "steady_input r to u before it clips. If wake is true, a change of r moves the booking of a loop that "
    "has decided before to the earliest later slot that is feasible, if that is sooner."
)


class Lookup(AnyHorizon, Policy):
    """A scheduler that is a table: it picks the feasible wait of least score, the shortest of equals.

    The benchmark runs its episodes wholly in compiled code, and `export_c` writes it as C. A subclass may
    decide otherwise than its table, so neither holds for it.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        control: The gains, as in `Policy`.
        scores: One table per loop.
    """

    _packed_tables: BookingSimulator | None = None  # made on first use

    def __init__(self, scenario: ScenarioLike, control: ControlLike, scores: Sequence[ScoreTable]) -> None:
        super().__init__(scenario, control)
        self.scores = tuple(scores)

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        if self._packed_tables is None:
            gains = replace(self.control, inputs=None)
            self._packed_tables = BookingSimulator(self.scenario, gains, scores=self.scores)
        return self._packed_tables.choose(observations, masks)

    def to_dict(self) -> dict[str, Any]:
        """All that a real controller needs to decide as this policy does. docs/formats.md has the rule.

        - `control`, `channels`, `slot_seconds`; the `rule` and the `filter`, in words; and `loops`.
        - Each loop has `name`, the reservation `period`, `terminal_period`, `alpha`, `delay`, `first_slot`,
          `state_names`, `input_names`, `equilibrium_state` and `equilibrium_input`.
        - It has its `waits`, and for each of them `L`, `P`, `offset` and `first_offset`. `staleness` is what
          the noise costs, by the sample's age. For the MPC, the offset is alpha / wait and the staleness is
          0.
        - `A` and `B` are the design model, to predict with. With a delay its state ends in the inputs on
          their way.
        - With limits it has `input_low` and `input_high`, and with a sensor `C` and `filter_gain`. In every
          slot the filter predicts x = A x + B u, and adds filter_gain (y - C x) to the plant's states. y is
          the reading less C equilibrium_state.
        - With setpoints it has `setpoint_C`, `steady_state`, `steady_input` and `max_error`, and the whole
          has `setpoint` and `wake`, in words.
        - For the MPC, `stmpc-gym design` adds the attributes of `design.Certificate` and of its loops, each
          loop's `statement`, and the `tight_bound`.

        In a .mat file, `loops` is a cell array of structs. In an .npz file, loop 0's arrays are `L_0`, `P_0`
        and so on. A CSV file has a row per entry of L, P, the offsets and the staleness, and no model or
        filter.
        """
        self._law.require_gains("a lookup table")
        return {
            "format_version": FORMAT_VERSION,
            "scenario": self.scenario.name,
            "control": self.control.name,
            "channels": self.scenario.channels,
            "slot_seconds": self.scenario.slot_seconds,
            "rule": _RULE,
            "filter": _FILTER,
            **({"setpoint": _SETPOINT, "wake": self.scenario.wake} if self.scenario.uses("setpoint") else {}),
            "loops": [self._loop_to_dict(index) for index in range(len(self.scenario.loops))],
        }

    def _loop_to_dict(self, index: int) -> dict[str, Any]:
        loop = self.scenario.loops[index]
        gains = self.control.tables[index]
        scores = self.scores[index]
        equilibrium_state, equilibrium_input = loop.operating_point
        state_names, input_names = loop.labels
        entries: dict[str, Any] = {
            "name": loop.name,
            "period": self.scenario.periods[index],
            "terminal_period": gains.period,
            "alpha": loop.alpha,
            "delay": loop.delay,
            "first_slot": self.scenario.first_slots[index],
            "waits": gains.waits,
            "L": gains.L,
            "P": scores.P,
            "offset": scores.offset,
            "first_offset": scores.offset if scores.first_offset is None else scores.first_offset,
            "staleness": np.zeros(gains.waits[-1] + 1) if scores.staleness is None else scores.staleness,
            "A": loop.model.A,
            "B": loop.model.B,
            "equilibrium_state": equilibrium_state,
            "equilibrium_input": equilibrium_input,
            "state_names": state_names,
            "input_names": input_names,
        }
        if loop.model.J is not None:
            entries |= {"C": loop.C, "filter_gain": loop.model.J}
        if loop.input_limit is not None:
            low, high = np.nan_to_num(loop.input_bounds)  # JSON has no infinity
            entries |= {"input_low": low, "input_high": high}
        if tracking := tracking_of(loop):
            entries |= {"setpoint_C": tracking.C, "steady_state": tracking.X, "steady_input": tracking.U}
            entries["max_error"] = np.nan_to_num(tracking.max_error)
        return {key: np.asarray(value).tolist() for key, value in entries.items()}

    def _refresh(self) -> None:
        self._packed_tables = None


def is_table(policy: object) -> TypeGuard[Lookup]:
    """Whether a policy's tables alone give its waits and its inputs."""
    return (
        isinstance(policy, Lookup) and listing_of(policy).decides_by == "table" and not policy.control.inputs
    )


class SelfTriggeredMPC(Lookup):
    """The MPC of Henriksson et al.: the feasible wait i that minimises alpha / i + x' P_i x.

    That is the paper's Algorithm 1 for one loop, and its Algorithm 2 for several.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        scenario = Scenario.load(scenario)
        control = control_law(scenario)
        pairs = [(loop.alpha, table) for loop, table in zip(scenario.loops, control.tables, strict=True)]
        scores = {(alpha, table): ScoreTable(alpha / table.waits, table.P) for alpha, table in set(pairs)}
        super().__init__(scenario, control, [scores[pair] for pair in pairs])
