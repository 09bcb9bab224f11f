"""The native vector environment, and a view of each of its sub-environments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from stmpc_gym._support.errors import InputError, one_of
from stmpc_gym._support.types import BoolArray, FloatArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.envs._setup import ARGUMENTS, Setup, initial_states
from stmpc_gym.scenario import ScenarioLike
from stmpc_gym.simulation import Batch, Outcome

_OF_THE_VECTOR = ("num_envs", "vectorization_mode", "autoreset_mode")


class FixedAttributeError(InputError, AttributeError):
    """An attribute cannot be set."""


class Member:
    def __init__(self, vector: Any, batch: Batch, notes: dict[str, dict[int, Any]], index: int) -> None:
        self._vector, self._batch, self._notes, self._index = vector, batch, notes, index
        self.observation_space = vector.single_observation_space
        self.action_space = vector.single_action_space
        vars(self).update({name: getattr(vector, name) for name in vector._shared})  # noqa: SLF001

    @property
    def spec(self) -> Any:
        spec = self._vector.spec
        return spec and replace(
            spec, kwargs={k: v for k, v in spec.kwargs.items() if k not in _OF_THE_VECTOR}
        )

    @property
    def unwrapped(self) -> Self:
        return self

    def action_masks(self) -> BoolArray:
        return self._batch.masks()[self._index]

    def true_states(self) -> list[FloatArray]:
        return self._batch.true_states(self._index)

    def loop_costs(self) -> FloatArray:
        return self._batch.loop_costs()[self._index]

    def render(self) -> None:
        """There is no render mode."""

    def has_wrapper_attr(self, name: str) -> bool:
        return hasattr(self, name) or self._index in self._notes.get(name, {})

    def get_wrapper_attr(self, name: str) -> Any:
        if not self.has_wrapper_attr(name):
            raise AttributeError(f"the native vector environment's sub-environments have no {name}.")
        return getattr(self, name) if hasattr(self, name) else self._notes[name][self._index]

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if name in ARGUMENTS or hasattr(self, name) or hasattr(self._vector.scenario, name):
            raise FixedAttributeError(f"{name} is fixed when the environment is made. Make a new one.")
        if allowed := force or self.has_wrapper_attr(name):
            self._notes.setdefault(name, {})[self._index] = value
        return allowed


class NetworkVectorEnv(Setup, VectorEnv):
    """Many environments that step in one compiled call. This is what `gym.make_vec` builds.

    Seeded with s, sub-environment i gives exactly the episodes of a single environment seeded with s + i.

    Args:
        num_envs: How many.
        scenario: A built-in name, a path or a `Scenario`.
        autoreset_mode: Any of Gymnasium's three.
        render_mode: It must be None.
        max_episode_steps: Truncate an episode after so many decisions.
        **options: Those of `NetworkEnv`.
    """

    metadata: dict[str, Any] = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    # The attributes that a sub-environment has too.
    _shared: tuple[str, ...] = (
        "scenario",
        "control",
        "shield",
        "layout",
        "version",
        "action",
        "metadata",
        "render_mode",
    )

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "two-loop",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        max_episode_steps: int | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = AutoresetMode(
                one_of("autoreset_mode", autoreset_mode, [m.value for m in AutoresetMode])
            )
        if render_mode is not None:
            raise InputError(
                "the native vector environment does not render. Render a single environment, or use "
                'gym.make_vec(..., vectorization_mode="sync").'
            )
        simulator, self.single_observation_space, self.single_action_space = self._set_up(scenario, **options)
        self._batch = simulator.start(num_envs, repairs=self._repairs)
        self.num_envs, self.autoreset_mode = self._batch.size, autoreset_mode
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        unlimited = max_episode_steps in (None, -1)
        self._step_limit = 0 if unlimited else integer("max_episode_steps", max_episode_steps, 1, 2**62)
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._steps = np.zeros(self.num_envs, dtype=np.int64)
        # Each loop's cost, as `info` has told it. It has no columns unless that was asked for.
        self._told = np.zeros((self.num_envs, len(self.scenario.loops) if self._tells_costs else 0))
        self._notes: dict[str, dict[int, Any]] = {}  # what set_attr was given, by name and sub-environment

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start episodes.

        Args:
            seed: That of the first sub-environment, or a list with one for each.
            options: "reset_mask", of shape (num_envs,), says which ones. "initial_states" is as in
                `NetworkEnv`.

        Returns:
            The observations, (num_envs, size), and the infos.
        """
        self._announce_reset()
        options = dict(options or {})
        which = options.pop("reset_mask", np.ones(self.num_envs, dtype=bool))
        if seed is None or isinstance(seed, Sequence | np.ndarray):
            out = self._seen(self._batch.reset(seed, which, initial_states(options)))
        else:
            first = integer("seed", seed, 0, 2**127)
            out = self._seen(
                self._batch.reset(range(first, first + self.num_envs), which, initial_states(options))
            )
            super().reset(seed=first)
        self._ended, self._steps = self._ended & ~which, self._steps * ~which
        self._told, self._step_costs = self._told * ~which[:, None], np.zeros_like(self._told)
        infos = self._infos(out, which, which) if self.version else self._decision_infos(out, which)
        return out.observations, infos

    def step(self, actions: Any) -> tuple[Observation, FloatArray, BoolArray, BoolArray, dict[str, Any]]:
        """Take one decision in each sub-environment.

        Args:
            actions: One for each, as in `NetworkEnv`.

        Returns:
            The observations, the rewards, `terminated`, `truncated` and the infos, each with a row per
            sub-environment.
        """
        restarted = self._ended
        if self.autoreset_mode is AutoresetMode.DISABLED and restarted.any():
            raise ResetNeeded(
                f"environment {restarted.argmax()} has ended. With autoreset disabled, call "
                'reset(options={"reset_mask": terminated | truncated}) first.'
            )
        inputs = None
        if self.action != "wait":
            actions, inputs = self._actions.decode(actions, self._batch.deciding_loops())
        out = self._seen(self._batch.step(actions, restarted, inputs))
        if self._tells_costs:
            now = self.loop_costs() * ~restarted[:, None]
            self._step_costs, self._told = now - self._told * ~restarted[:, None], now
        rewards, terminated, truncated = out.reward, out.diverged, out.finished
        if self.version:
            terminated, truncated = terminated | truncated, np.zeros(self.num_envs, dtype=bool)
        if self._step_limit:
            self._steps = (self._steps + 1) * ~restarted
            truncated = truncated | (self._steps >= self._step_limit)
        ended = terminated | truncated
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._ended, infos = ended, self._infos(out, self.version or ~restarted)
            return out.observations, rewards, terminated, truncated, infos
        if not ended.any():
            return out.observations, rewards, terminated, truncated, self._infos(out, True)

        final_observations = np.full(self.num_envs, None, dtype=object)
        for index in np.flatnonzero(ended):
            final_observations[index] = out.observations[index]
        after, self._steps = self._seen(self._batch.reset(which=ended)), self._steps * ~ended
        self._told = self._told * ~ended[:, None]
        infos = _only(self._infos(out, True), ~ended) | self._decision_infos(after, True)
        if self.version:
            infos |= {key: np.ones(self.num_envs, dtype=bool) for key in infos if key.startswith("_")}
        infos |= {"final_obs": final_observations, "_final_obs": ended}
        infos |= {"final_info": _only(self._infos(out, True), ended), "_final_info": ended.copy()}
        return after.observations, rewards, terminated, truncated, infos

    def action_masks(self) -> BoolArray:
        """(num_envs, waits): the feasible actions of each sub-environment."""
        return self._batch.masks()

    def loop_costs(self) -> FloatArray:
        """(num_envs, loops): what each loop has cost so far in each sub-environment's episode."""
        return self._batch.loop_costs()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method of each sub-environment, or get an attribute.

        Args:
            name: The method's or the attribute's.
            *args: For the method.
            **kwargs: For the method.

        Returns:
            One result per sub-environment.
        """
        if name in ("action_masks", "loop_costs"):  # asked for at every step
            return tuple(getattr(self, name)(*args, **kwargs))
        found = [member.get_wrapper_attr(name) for member in self.envs]
        return tuple(value(*args, **kwargs) if callable(value) else value for value in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Get an attribute of each sub-environment.

        Args:
            name: The attribute's.

        Returns:
            One value per sub-environment.
        """
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of your own. The environment's own cannot be changed.

        Args:
            name: The attribute's.
            values: One value for all sub-environments, or a list with one for each.
        """
        values = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"there are {len(values)} values for {self.num_envs} environments.")
        for member, value in zip(self.envs, values, strict=True):
            member.set_wrapper_attr(name, value)

    @property
    def envs(self) -> list[Member]:
        """A view of each sub-environment."""
        return [Member(self, self._batch, self._notes, index) for index in range(self.num_envs)]

    def _seen(self, out: Outcome) -> Outcome:
        return out._replace(observations=self._features(out.observations)) if self._features else out

    def _infos(self, out: Outcome, stepped: Any, present: Any = True) -> dict[str, Any]:
        infos = self._step_infos(out)
        if self._tells_costs:
            infos["loop_costs"] = self._step_costs
        return self._decision_infos(out, present) | _batched(infos, stepped, self.num_envs)

    def _decision_infos(self, out: Outcome, present: BoolArray | bool) -> dict[str, Any]:
        return _batched(self._turn(out), present, self.num_envs)

    def _turn(self, out: Outcome) -> dict[str, Any]:
        """What describes the next decision."""
        return {"loop": out.loop, "time": out.time, "action_mask": out.masks}

    def _step_infos(self, out: Outcome) -> dict[str, Any]:
        """What describes the last step."""
        infos = {"wait": out.wait, "elapsed": out.elapsed, "repaired": out.repaired}
        infos |= {"control_cost": out.control_cost, "sampling_cost": out.sampling_cost}
        if self.version:
            infos["diverged"] = out.diverged
        return infos


def _batched(infos: dict[str, Any], present: BoolArray | bool, size: int) -> dict[str, Any]:
    """As Gymnasium batches infos: `_key` says which sub-environments have `key`."""
    has = np.empty((len(infos), size), dtype=bool)
    has[:] = present
    return infos | {"_" + key: row for key, row in zip(infos, has, strict=True)}


def _only(infos: dict[str, Any], which: BoolArray) -> dict[str, Any]:
    """The infos, with zeros for the other sub-environments."""
    return {key: (values.T * which).T for key, values in infos.items()}
