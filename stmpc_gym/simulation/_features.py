"""What a trained agent's network sees: a few numbers per wait, or else the states in a form that suits it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from stmpc_gym._kernel.controller.packing import by_action, pack_model
from stmpc_gym._kernel.memory import Owner
from stmpc_gym._kernel.schedulers.features import FEASIBLE, OVERALL, PER_WAIT, Priors, features
from stmpc_gym._kernel.schedulers.forecast import NO_LEVELS, wait_costs
from stmpc_gym._support.types import FloatArray, IntArray, Observation
from stmpc_gym.design import Advantage, ControlLaw
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._layout import ObservationLayout

_SURPRISE_OVERALL, _MOST_PHASES = 6, 32


class Features(Owner):
    """What a trained agent's network sees; docs/learning.md lists it. Call it with observations.

    Args:
        scenario: The network.
        control: The gains.
        periods: As in `policies.WaitCosts`.
        general: Give features that mean the same in every scenario.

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
    ) -> None:
        costs, leaders = Advantage(scenario, control, periods), list(dict.fromkeys(scenario.kinds))
        self._layout = ObservationLayout(scenario)
        self._model = pack_model(scenario, control, advantage=costs)
        self.periods, self.scale, waits = costs.periods, costs.scale, np.array(scenario.waits)
        self._general = general
        self._surprised = scenario.is_mismatched and not general
        self._actions = len(waits)
        stage = min(costs.last_stage, max(1, scenario.horizon // 2))
        usual = [by_action(scenario, k, costs.tables[k].usual[stage], np.inf) for k in leaders]
        choices, visits = _priors(np.array(usual) / (self.scale / 4), waits)
        self._priors = Priors(choices, np.ascontiguousarray(visits), self.scale)
        self.per_wait, rest = PER_WAIT, len(leaders) + OVERALL
        if general or self._surprised:
            # A network that scores each wait alike must be told which wait it is looking at.
            lengths = np.broadcast_arrays(
                waits / waits[-1], np.log(waits / np.array(costs.periods)[:, None]) / 2
            )
            self._lengths = np.hstack(lengths, dtype=np.float32)
        if general:
            least_load = len(scenario.loops) / (scenario.channels * waits[-1])
            self._network = np.array(
                [1 / scenario.channels, least_load, costs.price / (4 * self.scale)], np.float32
            )
            self.per_wait, rest = PER_WAIT + 2, OVERALL + len(self._network)
        elif self._surprised:
            self._limits = _over_limits(
                scenario, control, self._layout.sample.stop - self._layout.sample.start
            )
            self.per_wait, rest = PER_WAIT + 3, rest + _SURPRISE_OVERALL
        self._horizon, self._phases = scenario.horizon, 0
        if scenario.loss_depends_on_slot and not general:
            self._cycles = np.array(
                [1 if loop.by_slot is None else len(loop.by_slot) for loop in scenario.loops]
            )
            self._phases = min(int(self._cycles.max()), _MOST_PHASES)
            self.per_wait, rest = self.per_wait + 1, rest + self._phases
        self.mask = self._block(FEASIBLE)  # 1 where a wait is feasible
        self.size = self.per_wait * len(waits) + rest

    def __call__(self, observations: ArrayLike) -> Observation:
        """Work out the features.

        Args:
            observations: (batch, size), as the environment gives them.

        Returns:
            (batch, `size`), in float32.
        """
        batch = self._layout.as_batch(observations)
        return self._with_delivery(batch, self._usual(batch)) if self._phases else self._usual(batch)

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

    def _usual(self, batch: Observation) -> Observation:
        if self._surprised:
            return self._with_surprises(batch)
        usual = features(self._model, self._priors, batch, NO_LEVELS)
        if not self._general:
            return usual
        lengths = self._lengths[batch[:, self._layout.loop].argmax(axis=1)]
        network = np.tile(self._network, (len(batch), 1))
        return np.concatenate(
            [usual[:, : PER_WAIT * self._actions], lengths, usual[:, -OVERALL:], network], axis=1
        )

    def space(self) -> Any:
        """A Box that holds all features."""
        return Box(-self.BOUND, self.BOUND, (self.size,), np.float32)

    def _block(self, block: int) -> slice:
        return slice(block * self._actions, (block + 1) * self._actions)

    def _with_surprises(self, batch: Observation) -> Observation:
        """Costs are taken at the noise that the surprises suggest, beside those of the design model."""
        layout, loop = self._layout, batch[:, self._layout.loop].argmax(axis=1)
        surprises = layout.unsquash(batch[:, layout.surprises]).reshape(len(batch), -1, 2).clip(1e-3, 1e3)
        usual = features(self._model, self._priors, batch, np.ascontiguousarray(surprises[..., 1]))
        costs = wait_costs(self._model, batch, NO_LEVELS)
        best = np.where(batch[:, layout.mask] > 0.5, costs, 1e30).min(axis=1, keepdims=True)
        excess = np.arcsinh(np.clip((costs - best) / self.scale, -100, 100).astype(np.float32)) / 2
        sample, sizes = layout.unsquash(batch[:, layout.sample]), np.log(surprises, dtype=np.float32) / 3
        nearness = np.einsum("bksij,bj->kbsi", self._limits[loop], sample).max(axis=(2, 3), initial=0)
        overall = [
            *sizes[np.arange(len(batch)), loop].T,
            sizes[..., 1].mean(axis=1),
            sizes[..., 1].max(axis=1),
            *np.log1p(nearness),
        ]
        before, after = np.split(usual, [PER_WAIT * self._actions], axis=1)
        return np.hstack(
            [before, self._lengths[loop], excess, after, np.transpose(overall)], dtype=np.float32
        )


def _over_limits(scenario: Scenario, control: ControlLaw, widest: int) -> FloatArray:
    """Per loop, maps from its sample to its states over their trip limits, and its inputs over theirs.

    Each comes once for the lower limits and once for the upper ones.
    """
    maps = np.zeros(
        (len(scenario.loops), 2, 2, max(widest, *(loop.inputs for loop in scenario.loops)), widest)
    )
    for own, loop, gains in zip(maps, scenario.loops, control.tables, strict=True):
        if loop.trip:
            own[0, :, : loop.states, : loop.states] = [np.diag(1 / side) for side in loop.trip.bounds]
        bounds = loop.input_bounds
        bounds = np.where(bounds == 0, -1e-2 * np.clip(bounds[::-1], -1e3, 1e3), bounds)  # 0 is always near
        own[1, :, : loop.inputs, : loop.model.states] = -gains.L[0] / bounds[..., None]
    return maps


def _priors(usual: FloatArray, waits: IntArray) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """For each kind of loop and each countdown: the chance that it takes a slot next, and later.

    A loop is taken to choose among its waits by a softmax of their usual advantages.
    """
    longest = int(waits[-1])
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
    return choices, visits[:, :, waits - 1]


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
