"""Polled episodes: their observation, their batch and their simulator."""

from dataclasses import replace
from operator import index
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from numpy.typing import ArrayLike

from stmpc_gym._kernel.controller.observation import BOUND
from stmpc_gym._kernel.outputs import Outcome, Recording
from stmpc_gym._kernel.polling import rules
from stmpc_gym._kernel.polling.batch import PolledEpisodes
from stmpc_gym._kernel.polling.packing import Rule, observation_slices, pack_polling
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym.design import ControlLaw, GainTable
from stmpc_gym.scenario import MAX_TIMED_HORIZON, Scenario
from stmpc_gym.simulation._actions import checked_actions, outside_space
from stmpc_gym.simulation._batch import Batch
from stmpc_gym.simulation._layout import ObservationLayout, as_rows, checked_observation
from stmpc_gym.simulation._simulator import Simulator
from stmpc_gym.simulation._trace import Decision, Trace

_A_SENDER = "the index of the loop that sends, or the last value for nobody"


class PollingMode(NamedTuple):
    """The two arguments of `Polling-v2` that make it another kind of network."""

    actuator: str = "hold"
    observation: str = "raw"

    @property
    def network(self) -> str:
        """Its name in a report."""
        return "event-triggered" if self.observation == "errors" else "polled"


class PollingLayout:
    """Says what the flat observation of `Polling-v2` holds, and decodes it.

    It has the slices `predictions`, `inputs`, `ages`, `silences`, `remaining`, `surprises`, `delivery` and
    `errors`. Those that do not apply are empty.

    `silences` are the slots since each loop last sent, scaled as the ages are; after a loss that is less than
    the age. With `loss.by_slot`, `delivery` is each loop's chance of getting a sample through in this slot.
    `errors` are each sensor's present state, or its filter's estimate, minus the prediction; squashed.

    Args:
        scenario: The network.
        errors: Whether it is that of `observation="errors"`.

    Attributes:
        size: The length of an observation.
        states_of: Per loop, the slice of its part of the decoded `predictions` and `errors`.
        inputs_of: The same for the decoded `inputs`.
    """

    def __init__(self, scenario: Scenario, errors: bool = False) -> None:
        booked = ObservationLayout(scenario)
        self.states_of, self.inputs_of = booked.states_of, booked.inputs_of
        self._longest_wait, self._slices = scenario.waits[-1], observation_slices(scenario, errors)
        self.size = self._slices["errors"].stop
        self._choices = scenario.channels * (len(scenario.loops) + 1)
        vars(self).update(self._slices)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> slice: ...

    def space(self) -> Any:
        """The observation space, a Box."""
        low, high = np.zeros(self.size, dtype=np.float32), np.full(self.size, BOUND, dtype=np.float32)
        low[self.predictions] = low[self.inputs] = low[self.errors] = -BOUND
        high[self.remaining] = high[self.delivery] = 1
        return Box(low, high, dtype=np.float32)

    def as_batch(self, observation: ArrayLike) -> Observation:
        """Check an observation, and give it rows.

        Args:
            observation: (size,), or (batch, size).

        Returns:
            (batch, size).
        """
        return as_rows(checked_observation(observation, self.size))

    def masks(self, observations: Observation) -> BoolArray:
        """Give the feasible actions. Any loop may send, so all is true.

        Args:
            observations: (batch, size), as the environment gives them.

        Returns:
            (batch, channels * (loops + 1)). The channels' masks lie side by side, as in MaskablePPO.
        """
        return np.ones((len(observations), self._choices), dtype=bool)

    def decode(self, observation: ArrayLike) -> dict[str, FloatArray]:
        """Turn an observation into arrays in the plants' units, with the ages and silences in slots.

        Args:
            observation: (size,), or (batch, size).

        Returns:
            Its slices by their names.
        """
        values = ObservationLayout.unsquash(checked_observation(observation, self.size))
        parts = {name: values[..., part] for name, part in self._slices.items()}
        return parts | {name: np.rint(parts[name] * self._longest_wait) for name in ("ages", "silences")}


def senders_space(scenario: Scenario) -> Any:
    choices = len(scenario.loops) + 1
    return Discrete(choices) if scenario.channels == 1 else MultiDiscrete([choices] * scenario.channels)


class PollingBatch(Batch):
    """A step is a slot, and an action names its senders."""

    def __init__(self, scenario: Scenario, episodes: PolledEpisodes, recorded: int) -> None:
        super().__init__(scenario, episodes, recorded)
        self._choices = len(scenario.loops) + 1
        self._shape = (self.size,) if scenario.channels == 1 else (self.size, scenario.channels)

    def step(self, actions: Any, restart: BoolArray | None = None) -> Outcome:
        self._require_reset("step")
        senders = checked_actions(actions, self._shape, self._choices, _A_SENDER)
        return self._counted(self._episodes.step(self._restarting(senders, restart)))

    def step_first(self, action: Any) -> Outcome:
        if len(self._shape) > 1:
            action = self._checked_row(action)
        else:
            try:
                is_sender = 0 <= index(action) < self._choices
            except TypeError:
                is_sender = False
            if not is_sender:
                raise outside_space(action, self._choices, _A_SENDER)
        if self._started and not self._is_watched:
            return self._episodes.step_first(action)
        return self.step([action])

    def masks(self) -> BoolArray:
        """Any loop may send, so all is true. The channels' masks lie side by side, as in MaskablePPO."""
        return np.ones((self.size, self._choices * self._scenario.channels), dtype=bool)

    def trace(self) -> Trace:
        return replace(super().trace(), polled=True)

    def _decisions_in(self, slots: range, rows: Recording) -> tuple[Decision, ...]:
        decisions = []
        for place, loop in np.argwhere(rows.events["waited"]).tolist():
            event = rows.events[place, loop]
            decisions.append(
                Decision(slots[place], loop, int(event["waited"]), (), bool(event["received"]), False)
            )
        return tuple(decisions)

    def _checked_row(self, action: Any) -> list[int]:
        """Check one environment's senders. For so few numbers, NumPy would take longer than the step."""
        channels = self._shape[-1]
        try:
            row = list(map(index, action.tolist() if isinstance(action, np.ndarray) else action))
        except TypeError:
            row = []
        if len(row) != channels:
            raise InputError(
                f"the action is {shown(action)}, but must list {channels} integers: one per channel."
            )
        if min(row) < 0 or max(row) >= self._choices:
            raise outside_space(min(row) if min(row) < 0 else max(row), self._choices, _A_SENDER)
        return row


def require_no_setpoints(scenario: Scenario) -> None:
    if scenario.uses("setpoint"):
        raise InputError(
            f'the loops of "{scenario.name}" have setpoints, which are simulated only where slots are booked.'
        )


class PollingSimulator(Simulator):
    """Each loop has one gain: that of `control` for its terminal period. A `rule` stands for scores."""

    layout: PollingLayout

    def __init__(
        self, scenario: Scenario, control: ControlLaw, mode: PollingMode, rule: Rule | None = None
    ) -> None:
        require_no_setpoints(scenario)
        if scenario.horizon < 2:
            raise InputError("horizon is 1, but polling begins in slot 1, so it must be at least 2.")
        control.check_fit(scenario)
        control.require_gains("polling")
        terminal = {table: _terminal_gain(table) for table in control.tables}
        super().__init__(scenario, replace(control, tables=[terminal[table] for table in control.tables]))
        self.control = control
        believed, errors = control.model_in(scenario), mode.observation == "errors"
        self.layout = PollingLayout(believed, errors)
        self._polling = pack_polling(believed, mode.actuator == "predict", errors, rule or Rule())

    def start(self, size: int, *, recorded: int = 0) -> PollingBatch:
        episodes = self._new_episodes(size, recorded)
        return PollingBatch(self.scenario, episodes, recorded)

    def choose(self, observations: ArrayLike, masks: ArrayLike | None = None) -> IntArray:
        """Decide by the rule, as `roll_out` does. Returns (batch, channels), the senders."""
        if masks is not None and not np.all(masks):
            raise InputError("a rule for polling cannot keep to action_masks that rule a sender out.")
        horizon, setup = self.scenario.horizon, self._polling.setup
        if setup["rows"] and setup["takes_turns"] and horizon > MAX_TIMED_HORIZON:
            raise InputError(f"an observation tells the slot only up to a horizon of {MAX_TIMED_HORIZON:,}.")
        batch = self.layout.as_batch(observations)
        slots = np.rint(horizon * (1 - batch[:, self.layout.remaining.start].astype(float))).astype(np.int64)
        senders = np.empty((len(batch), self.scenario.channels), np.int64)
        rules.choose_each(
            (self.model[:], self._polling[:]), batch, slots, rules.new_scratch(self.model), senders
        )
        return senders

    def _episodes(self, size: int, recorded: int) -> PolledEpisodes:
        return PolledEpisodes(self.model, self.plants, self._polling, size, recorded)

    def _step(self, batch: PollingBatch, actions: Any) -> Outcome:
        return batch.step(actions)


def _terminal_gain(table: GainTable) -> GainTable:
    """The table that has this one's gain for its terminal period at every wait."""
    if table.period not in table.waits:
        raise InputError(f"polling needs the gain for the terminal period, {table.period}, which is no wait.")
    everywhere = [table.waits.tolist().index(table.period)] * len(table.waits)
    return GainTable(table.waits, table.L[everywhere], table.P[everywhere], table.period)
