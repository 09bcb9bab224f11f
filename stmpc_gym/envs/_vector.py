"""The native vector environment, and a view of each of its sub-environments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from stmpc_gym._support.errors import InputError, one_of
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.envs._access import Access
from stmpc_gym.envs._base import BaseEnv, Session, initial_states, no_costs
from stmpc_gym.scenario import ScenarioLike
from stmpc_gym.simulation import Outcome

_OF_THE_VECTOR = ("num_envs", "vectorization_mode", "autoreset_mode")


class FixedAttributeError(InputError, AttributeError):
    """An attribute cannot be set."""


class Member:
    def __init__(self, vector: Any, session: Session, notes: dict[str, dict[int, Any]], index: int) -> None:
        self._vector = vector
        self._batch = session.batch
        self._arguments = session.access.ARGUMENTS
        self._notes = notes
        self._index = index
        self.observation_space = vector.single_observation_space
        self.action_space = vector.single_action_space
        self.scenario = session.batch.scenario_of(index)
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
        if name in self._arguments or hasattr(self, name) or hasattr(self._vector.scenario, name):
            raise FixedAttributeError(f"{name} is fixed when the environment is made. Make a new one.")
        if allowed := force or self.has_wrapper_attr(name):
            self._notes.setdefault(name, {})[self._index] = value
        return allowed


@dataclass
class _VectorSession(Session):
    step_limit: int  # decisions after which an episode is truncated; 0 is never
    steps: IntArray  # (episodes,)
    ended: BoolArray  # (episodes,)

    @classmethod
    def new(cls, access: Access, size: int, recorded: int, step_limit: int) -> Self:
        batch = access.start(size, recorded)
        steps = np.zeros(batch.size, dtype=np.int64)
        return cls(access, batch, no_costs(access, batch.size), step_limit, steps, steps.astype(bool))

    def restart(self, which: BoolArray) -> None:
        """Begin the counts of these episodes anew."""
        self.steps = self.steps * ~which  # not in place, since a copy's arrays may be read-only
        self.told = self.told * ~which[:, None]
        self.ended = self.ended & ~which


class NativeVectorEnv(BaseEnv, VectorEnv):
    metadata: dict[str, Any] = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    # The attributes that a sub-environment has too.
    _shared: tuple[str, ...] = ("control", "layout", "metadata", "render_mode")
    _session: _VectorSession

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
        unlimited = max_episode_steps in (None, -1)
        step_limit = 0 if unlimited else integer("max_episode_steps", max_episode_steps, 1, 2**62)
        access = self._access_class.from_arguments(scenario, **options)
        self._session = _VectorSession.new(access, num_envs, 0, step_limit)
        self.num_envs = self._session.batch.size
        self.autoreset_mode = autoreset_mode
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        self.single_observation_space, self.single_action_space = access.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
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
        self._session.access.announce()
        options = dict(options or {})
        which = options.pop("reset_mask", np.ones(self.num_envs, dtype=bool))
        session = self._session
        if seed is None or isinstance(seed, Sequence | np.ndarray):
            out = session.batch.reset(seed, which, initial_states(options))
        else:
            first = integer("seed", seed, 0, 2**127)
            out = session.batch.reset(range(first, first + self.num_envs), which, initial_states(options))
            super().reset(seed=first)
        session.restart(which)
        infos = self._infos(out, np.zeros_like(session.told))
        return session.access.observe(out.observations), _batched(infos, which, self.num_envs)

    def step(self, actions: Any) -> tuple[Observation, FloatArray, BoolArray, BoolArray, dict[str, Any]]:
        """Take one decision in each sub-environment.

        Args:
            actions: One for each, as in the single environment.

        Returns:
            The observations, the rewards, `terminated`, `truncated` and the infos, each with a row per
            sub-environment.
        """
        session = self._session
        access = session.access
        restarted = session.ended
        if self.autoreset_mode is AutoresetMode.DISABLED and restarted.any():
            raise ResetNeeded(
                f"environment {restarted.argmax()} has ended. With autoreset disabled, call "
                'reset(options={"reset_mask": terminated | truncated}) first.'
            )
        access.require_gains_of(actions)
        out = access.step(session.batch, actions, restarted)
        observations = access.observe(out.observations)
        infos = self._infos(out, self._step_costs(restarted))
        terminated = out.diverged | out.finished
        truncated = np.zeros(self.num_envs, dtype=bool)
        if session.step_limit:
            session.steps = (session.steps + 1) * ~restarted
            truncated = session.steps >= session.step_limit

        session.ended = terminated | truncated
        if self.autoreset_mode is AutoresetMode.SAME_STEP and session.ended.any():
            observations, infos = self._restart_at_once(observations, infos)
            return observations, out.reward, terminated, truncated, infos
        return observations, out.reward, terminated, truncated, _batched(infos, True, self.num_envs)

    def action_masks(self) -> BoolArray:
        """(num_envs, waits): the feasible actions of each sub-environment."""
        return self._session.batch.masks()

    def loop_costs(self) -> FloatArray:
        """(num_envs, loops): what each loop has cost so far in each sub-environment's episode."""
        return self._session.batch.loop_costs()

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
        return [Member(self, self._session, self._notes, index) for index in range(self.num_envs)]

    def _infos(self, out: Outcome, loop_costs: FloatArray) -> dict[str, Any]:
        access = self._session.access
        infos = access.turn_infos(self._session.batch, out) | access.step_infos(out)
        return infos | {"loop_costs": loop_costs} if access.tells_costs else infos

    def _step_costs(self, restarted: BoolArray) -> FloatArray:
        """Work out each loop's cost in the last step, if that was asked for."""
        session = self._session
        if not session.access.tells_costs:
            return session.told
        goes_on = ~restarted[:, None]
        before = session.told * goes_on
        session.told = session.batch.loop_costs() * goes_on
        return session.told - before

    def _restart_at_once(
        self, observations: Observation, infos: dict[str, Any]
    ) -> tuple[Observation, dict[str, Any]]:
        """Start the next episodes of those that have ended, whose last step goes into the infos."""
        session = self._session
        ended = session.ended
        final_observations = np.full(self.num_envs, None, dtype=object)
        for index in np.flatnonzero(ended):
            final_observations[index] = observations[index]
        final_infos = _only(_batched(infos, True, self.num_envs), ended)

        out = session.batch.reset(which=ended)
        session.restart(ended)
        infos = _batched(
            _only(infos, ~ended) | session.access.turn_infos(self._session.batch, out), True, self.num_envs
        )
        infos |= {"final_obs": final_observations, "_final_obs": ended}
        infos |= {"final_info": final_infos, "_final_info": ended.copy()}
        return session.access.observe(out.observations), infos

    def _session_for_scoring(self, access: Access, traced: bool, whole_episodes: bool) -> Session:
        recorded = access.setting.scenario.horizon if traced else 0
        step_limit = 0 if whole_episodes else self._session.step_limit
        return _VectorSession.new(access, self.num_envs, recorded, step_limit)


def _batched(infos: dict[str, Any], present: BoolArray | bool, size: int) -> dict[str, Any]:
    """As Gymnasium batches infos: `_key` says which sub-environments have `key`."""
    has = np.empty((len(infos), size), dtype=bool)
    has[:] = present
    return infos | {"_" + key: row for key, row in zip(infos, has, strict=True)}


def _only(infos: dict[str, Any], which: BoolArray) -> dict[str, Any]:
    """The infos, with zeros for the other sub-environments."""
    return {key: (values.T * which).T for key, values in infos.items()}
