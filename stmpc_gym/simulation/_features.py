"""What a trained agent's network sees: a few numbers per wait, or else the states in a form that suits it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from stmpc_gym._kernel.controller.packing import by_action, pack_model
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.memory import Owner
from stmpc_gym._kernel.schedulers.features import (
    FEASIBLE,
    LENGTHS,
    OF_SURPRISES,
    OVERALL,
    PER_WAIT,
    Terms,
    features,
)
from stmpc_gym._support.types import FloatArray, Observation
from stmpc_gym.design import Advantage, ControlLaw
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._layout import ObservationLayout

# Noise cannot stay far above its own mean for long. A larger surprise is mostly an error of the model, and
# since that shows most after short waits, believing it would lead to ever shorter ones.
HIGHEST_LEVEL = 10.0
_MOST_PHASES = 32
_OF_THE_NETWORK, _OF_LOSS = 3, 2  # the constants among general features


def general_sizes(surprises: bool) -> tuple[int, int]:
    """Count the general features of each wait, and the others."""
    if surprises:
        return PER_WAIT + LENGTHS + 1, OVERALL + _OF_THE_NETWORK + _OF_LOSS + OF_SURPRISES
    return PER_WAIT + LENGTHS, OVERALL + _OF_THE_NETWORK


class Features(Owner):
    """What a trained agent's network sees. Call it with observations.

    - For each wait: its advantage above the best feasible wait's; what the next three loops to decide lose if
      its slot is taken; the sum of those two; whether it is feasible; how full its slot is; and how much the
      other loops usually want that slot.
    - For the decision: which kind of loop decides, its best advantage, its sample's age, the time, and the
      decisions that are left in this slot.
    - With `loss.by_slot`: each wait's chance of arriving, and the slot's place in the cycle. The advantages
      count the loss.
    - With surprises: each wait's length and its advantage in the design model; the loop's surprises; the mean
      and the largest of all loops'; and how near its state and input are to their limits. The advantages are
      for the noise that each loop's mean surprise suggests.

    Args:
        scenario: The network.
        control: The gains.
        periods: As in `policies.WaitCosts`.
        general: Give features that mean the same in every scenario.
        surprises: If false, leave out the surprises. General features then also leave out the loss.

    Attributes:
        size: The number of features.
        per_wait: They begin with so many blocks, each with an entry per wait.
        scale: The cost by which a good wait and a poor one typically differ.
    """

    BOUND = 1e4  # of `space`

    def __init__(
        self,
        scenario: Scenario,
        control: ControlLaw,
        periods: Sequence[int] | None = None,
        general: bool = False,
        surprises: bool = True,
    ) -> None:
        surprised = surprises and (general or scenario.is_mismatched)
        # Many networks must fit into memory at once, so these do without tables for an episode's end.
        self._advantage = Advantage(scenario, control, periods, long_run=general and surprises)
        self.periods, self.scale = self._advantage.periods, self._advantage.scale
        self._layout = ObservationLayout(scenario)
        self._actions = len(scenario.waits)
        self._model = pack_model(scenario, control, advantage=self._advantage)
        kinds = 0 if general else len(set(scenario.kinds))
        if general:
            self.per_wait, rest = general_sizes(surprises)
        else:
            self.per_wait, rest = (
                PER_WAIT + (LENGTHS + 1) * surprised,
                kinds + OVERALL + OF_SURPRISES * surprised,
            )
        limits = _over_limits(scenario, control) if surprised else np.empty((0, 0, 0, 0))
        constants = (
            _constants(scenario, self._advantage, surprises) if general else np.empty((0, 0), np.float32)
        )
        self._terms = Terms(
            *_priors(scenario, self._advantage),
            scale=float(self.scale),
            highest_level=HIGHEST_LEVEL if general else np.inf,
            lengths=_lengths(scenario, self.periods),
            constants=constants,
            limits=limits,
            limit_rows=limits.shape[2],
            kinds=kinds,
            constant_count=constants.shape[1],
            size=self.per_wait * self._actions + rest,
        )
        self._horizon, self._phases = scenario.horizon, 0
        if scenario.loss_depends_on_slot and not general:
            self._cycles = np.array(
                [1 if loop.by_slot is None else len(loop.by_slot) for loop in scenario.loops]
            )
            self._phases = min(int(self._cycles.max()), _MOST_PHASES)
            self.per_wait, rest = self.per_wait + 1, rest + self._phases
        self.mask = self._block(FEASIBLE)  # 1 where a wait is feasible
        self.size = self.per_wait * self._actions + rest

    def __call__(self, observations: ArrayLike) -> Observation:
        """Work out the features.

        Args:
            observations: (batch, size), as the environment gives them.

        Returns:
            (batch, `size`), in float32.
        """
        batch = self._layout.as_batch(observations)
        usual = features(self._model, self._terms, batch)
        return self._with_delivery(batch, usual) if self._phases else usual

    def _with_delivery(self, batch: Observation, usual: Observation) -> Observation:
        """A last block with each wait's chance of delivery, and at the end the slot within its cycle."""
        layout = self._layout
        cycle = self._cycles[batch[:, layout.loop].argmax(axis=1)]
        slot = np.rint((1 - batch[:, layout.remaining.start].astype(float)) * self._horizon).astype(int)
        phase = (slot % cycle * self._phases // np.maximum(cycle, self._phases))[:, None] == np.arange(
            self._phases
        )
        before, after = np.split(usual, [(self.per_wait - 1) * self._actions], axis=1)
        return np.hstack([before, 2 * batch[:, layout.delivery] - 1, after, phase], dtype=np.float32)

    def space(self) -> Any:
        """A Box that holds all features."""
        return Box(-self.BOUND, self.BOUND, (self.size,), np.float32)

    def _block(self, block: int) -> slice:
        return slice(block * self._actions, (block + 1) * self._actions)


def _lengths(scenario: Scenario, periods: Sequence[int]) -> NDArray[np.float32]:
    """A network that scores each wait alike must be told which wait it is looking at."""
    waits = np.array(scenario.waits)
    blocks = np.broadcast_arrays(waits / waits[-1], np.log(waits / np.array(periods)[:, None]) / 2)
    return np.stack(blocks, axis=1, dtype=np.float32)


def _constants(scenario: Scenario, costs: Advantage, with_loss: bool) -> NDArray[np.float32]:
    """Per loop: what general features say of the network, and of its own loss and the mean one."""
    least_load = len(scenario.loops) / (scenario.channels * scenario.waits[-1])
    columns: list[Any] = [1 / scenario.channels, least_load, costs.price / (4 * costs.scale)]
    rates = np.array([loop.link.rate for loop in scenario.loops])
    columns += [3 * rates, 3 * rates.mean()] if with_loss else []
    return np.stack([np.broadcast_to(each, rates.shape) for each in columns], axis=1, dtype=np.float32)


def advantage_behind(features: Features) -> Advantage:
    """Get the tables, so that the reward can rest on the same."""
    return features._advantage  # noqa: SLF001


def packed_features(features: Features) -> tuple[Model, Terms]:
    return features._model, features._terms  # noqa: SLF001


def _over_limits(scenario: Scenario, control: ControlLaw) -> FloatArray:
    """Per loop, maps from its sample to its states over their trip limits, and its inputs over theirs.

    Each comes once for the lower limits and once for the upper ones.
    """
    widest = max(loop.model.states for loop in scenario.loops)
    maps = np.zeros(
        (len(scenario.loops), 2, 2, max(widest, *(loop.inputs for loop in scenario.loops)), widest)
    )
    for own, loop, gains in zip(maps, scenario.loops, control.tables, strict=True):
        if loop.trip:
            own[0, :, : loop.states, : loop.states] = [np.diag(1 / side) for side in loop.trip.bounds]
        bounds = loop.input_bounds
        bounds = np.where(bounds == 0, -1e-2 * np.clip(bounds[::-1], -1e3, 1e3), bounds)  # 0 is always near
        own[1, :, : loop.inputs, : loop.model.states] = -gains.L[0] / bounds[..., None]
    return maps.reshape(len(maps), 2, -1, widest)


def _priors(scenario: Scenario, costs: Advantage) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """For each kind of loop and each countdown: the chance that it takes a slot next, and later.

    A loop is taken to choose among its waits by a softmax of their usual advantages.
    """
    waits, longest = np.array(scenario.waits), scenario.waits[-1]
    stage = min(costs.last_stage, max(1, scenario.horizon // 2))
    by_kind = [
        by_action(scenario, k, costs.tables[k].usual[stage], np.inf) for k in dict.fromkeys(scenario.kinds)
    ]
    usual = np.array(by_kind) / (costs.scale / 4)
    choice = np.zeros((len(usual), longest + 1))
    choice[:, waits] = np.exp(-np.minimum(usual - usual.min(axis=1, keepdims=True), 20)) * np.isfinite(usual)
    choice /= choice.sum(axis=1, keepdims=True)
    renewal = np.zeros_like(choice)  # the chance of a transmission w slots after one
    renewal[:, 0] = 1
    for slot in range(1, longest + 1):
        renewal[:, slot] = (choice[:, 1 : slot + 1] * renewal[:, slot - 1 :: -1]).sum(axis=1)
    choices = np.zeros((len(usual), longest + 1, 2 * longest), dtype=np.float32)
    visits = np.zeros_like(choices)
    for countdown in range(longest):
        choices[:, countdown, countdown : countdown + longest] = choice[:, 1:]
        visits[:, countdown, countdown : countdown + longest] = renewal[:, 1:] - choice[:, 1:]
    return choices, np.ascontiguousarray(visits[:, :, waits - 1])


class StateFeatures:
    """The observation with each angle as its sine and cosine, and each limited input as a share of its limit.

    Other states stay squashed. The deciding loop's sample and its kind come first.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._layout = layout = ObservationLayout(scenario)
        starts = [part.start for part in layout.states_of]
        self._angles = np.array(
            [s + i for s, loop in zip(starts, scenario.loops, strict=True) for i in loop.angles or ()], int
        )
        states, widest = layout.states_of[-1].stop, layout.sample.stop - layout.sample.start
        cosines = dict(zip(self._angles.tolist(), range(states, states + len(self._angles)), strict=True))
        # Where each loop's entries lie among the sines and other states, the cosines, and a last column of 0.
        self._own = np.full(
            (len(starts), widest + max(len(loop.angles or ()) for loop in scenario.loops)), -1
        )
        for row, start, loop in zip(self._own, starts, scenario.loops, strict=True):
            row[: loop.model.states] = start + np.arange(loop.model.states)
            row[widest : widest + len(loop.angles or ())] = [cosines[start + i] for i in loop.angles or ()]
        sizes = np.concatenate([np.abs(loop.input_bounds).max(axis=0) for loop in scenario.loops])
        self._input_sizes = np.where(np.isfinite(sizes), sizes, 1.0)
        self._kinds = np.array(scenario.kinds)[:, None] == list(dict.fromkeys(scenario.kinds))
        self.size = self(np.zeros(layout.size)).shape[1]
        first = self.size - (layout.size - layout.mask.start)
        self.mask = slice(first, first + len(scenario.waits))

    def __call__(self, observations: ArrayLike) -> Observation:
        layout, batch = self._layout, self._layout.as_batch(observations)
        loop, states = batch[:, layout.loop].argmax(axis=1), batch[:, layout.predictions].copy()
        angles = layout.unsquash(states[:, self._angles])
        states[:, self._angles] = np.sin(angles)
        states = np.hstack([states, np.cos(angles), np.zeros((len(batch), 1))])
        inputs = layout.squash(layout.unsquash(batch[:, layout.inputs]) / self._input_sizes)
        own = np.take_along_axis(states, self._own[loop], axis=1)
        parts = (
            own,
            self._kinds[loop],
            batch[:, layout.loop],
            states[:, :-1],
            inputs,
            batch[:, layout.ages.start :],
        )
        return np.hstack(parts, dtype=np.float32)

    def space(self) -> Any:
        return Box(-Features.BOUND, Features.BOUND, (self.size,), np.float32)


def features_for(scenario: Scenario, control: ControlLaw, action: str) -> "Features | StateFeatures":
    """What observation="features" shows. The usual ones rest on a linear plant under u = -L x."""
    if action != "wait" or control.inputs or scenario.uses("angles"):
        return StateFeatures(scenario)
    return Features(scenario, control)
