"""Features for an agent that needs the states themselves: to choose inputs, or where angles wrap."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from stmpc_gym._support.types import Observation
from stmpc_gym.design import ControlLaw
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._features import Features
from stmpc_gym.simulation._layout import ObservationLayout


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
