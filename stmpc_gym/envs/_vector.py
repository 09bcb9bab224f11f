"""The native vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from stmpc_gym._errors import InputError, one_of
from stmpc_gym._types import BoolArray, FloatArray, Observation
from stmpc_gym.envs._batched import Batched
from stmpc_gym.envs._setup import initial_states, set_up
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.scenario._values import whole
from stmpc_gym.simulation import ObservationLayout
from stmpc_gym.simulation._structures import Outcome


class NetworkVectorEnv(VectorEnv):
    """`num_envs` NetworkEnvs stepped in one call, with that class's options.

    Seeded with s, sub-environment i gives exactly the episodes of a single environment seeded with s + i.
    """

    metadata: dict[str, Any] = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "two-loop",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = AutoresetMode(
                one_of("autoreset_mode", autoreset_mode, [m.value for m in AutoresetMode])
            )
        setup = set_up(scenario, **options)
        self._episodes = Batched(setup, num_envs, render_mode)
        self.num_envs, self.scenario, self.control = self._episodes.size, setup.scenario, setup.control
        self.autoreset_mode = autoreset_mode
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        self.layout = ObservationLayout(self.scenario)
        self.single_observation_space = self.layout.space()
        self.single_action_space = Discrete(len(self.scenario.waits))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, dtype=bool)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        options = dict(options or {})
        which = options.pop("reset_mask", np.ones(self.num_envs, dtype=bool))
        if not isinstance(which, np.ndarray) or which.dtype != bool or which.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be a boolean array of shape ({self.num_envs},).")
        if not which.all():
            self._episodes.require_reset("a reset with reset_mask")
        starts = initial_states(self.scenario, options)
        if isinstance(seed, Sequence | np.ndarray):
            self._episodes.seed(seed, which)
        elif seed is not None:
            first = whole("seed", seed, 0, 2**127)
            super().reset(seed=first)
            self._episodes.seed(range(first, first + self.num_envs), which)
        out = self._episodes.reset(which, starts)
        self._ended &= ~which
        return out.observations, _decision_infos(out, which)

    def step(self, actions: Any) -> tuple[Observation, FloatArray, BoolArray, BoolArray, dict[str, Any]]:
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise ResetNeeded(
                f"environment {self._ended.argmax()} has ended. With autoreset disabled, call "
                'reset(options={"reset_mask": terminated | truncated}) first.'
            )
        out = self._episodes.step(actions, restart=self._ended)
        rewards, terminated, truncated = out.costs[0], out.flags[0], out.flags[1]
        ended = terminated | truncated
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            infos = _step_infos(out, ~self._ended)
            self._ended = ended
            return out.observations, rewards, terminated, truncated, infos
        if not ended.any():
            return out.observations, rewards, terminated, truncated, _step_infos(out, ~ended)

        final_observations = np.full(self.num_envs, None, dtype=object)
        for index in np.flatnonzero(ended):
            final_observations[index] = out.observations[index]
        after = self._episodes.reset(ended)
        infos = _only(_step_infos(out, ~ended), ~ended) | _decision_infos(after, True)
        infos |= {"final_obs": final_observations, "_final_obs": ended}
        infos |= {"final_info": _only(_step_infos(out, ended), ended), "_final_info": ended.copy()}
        return after.observations, rewards, terminated, truncated, infos

    def action_masks(self) -> BoolArray:
        """The feasible actions of each sub-environment."""
        return self._episodes.masks()


def _decision_infos(out: Outcome, present: BoolArray | bool) -> dict[str, Any]:
    """As Gymnasium batches infos: `_key` says which sub-environments `key` is about."""
    marks = np.empty((3, len(out.masks)), dtype=bool)
    marks[:] = present
    infos = {"loop": out.counts[0], "time": out.counts[1], "action_mask": out.masks}
    return {**infos, "_loop": marks[0], "_time": marks[1], "_action_mask": marks[2]}


def _step_infos(out: Outcome, stepped: BoolArray) -> dict[str, Any]:
    marks = np.empty((5, len(stepped)), dtype=bool)
    marks[:] = stepped
    infos = _decision_infos(out, True)
    infos["wait"], infos["_wait"] = out.counts[2], marks[0]
    infos["elapsed"], infos["_elapsed"] = out.counts[3], marks[1]
    infos["repaired"], infos["_repaired"] = out.flags[2], marks[2]
    infos["control_cost"], infos["_control_cost"] = out.costs[1], marks[3]
    infos["sampling_cost"], infos["_sampling_cost"] = out.costs[2], marks[4]
    return infos


def _only(infos: dict[str, Any], which: BoolArray) -> dict[str, Any]:
    """The infos, with zeros for the other sub-environments."""
    return {key: (values.T * which).T for key, values in infos.items()}
