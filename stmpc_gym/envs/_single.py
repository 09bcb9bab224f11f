"""The single environment, for any way in which the loops get their slots."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from stmpc_gym._support.errors import one_of
from stmpc_gym._support.types import BoolArray, FloatArray, Observation
from stmpc_gym.envs._access import Access, Reader
from stmpc_gym.envs._base import BaseEnv, Session, initial_states, no_costs
from stmpc_gym.envs._rendering import Renderer, window_of
from stmpc_gym.scenario import ScenarioLike
from stmpc_gym.simulation import Outcome


@dataclass
class _SingleSession(Session):
    seeded_from: np.random.Generator | None = None
    is_running: bool = False
    outcome: Outcome | None = None  # steps write to the same one again and again
    read: Reader | None = None  # of that outcome

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"outcome": None, "read": None}


class SingleEnv(BaseEnv, gym.Env[Observation, Any]):
    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human", "ansi"], "render_fps": 8}  # noqa: RUF012
    _session: _SingleSession

    def __init__(
        self, scenario: ScenarioLike = "two-loop", render_mode: str | None = None, **options: Any
    ) -> None:
        if render_mode is not None:
            one_of("render_mode", render_mode, self.metadata["render_modes"])
        access = self._access_class.from_arguments(scenario, **options)
        self.observation_space, self.action_space = access.spaces()
        self.render_mode = render_mode
        self.metadata = dict(self.metadata)  # Gymnasium 1.1's vector environments write into it
        self._session = _new_session(access, window_of(access.setting.scenario) if render_mode else 0)
        self._renderer = Renderer(self.scenario, render_mode) if render_mode else None
        if self._renderer and self._renderer.shows_rigs and self.scenario.slot_seconds:
            # A step is about a slot.
            self.metadata["render_fps"] = round(1 / self.scenario.slot_seconds)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: It fixes the initial states, the noise and the losses. Without it, the last seed's next
                episode starts.
            options: `{"initial_states": [...]}` sets one state per loop.

        Returns:
            The first observation, and the info.
        """
        starts = initial_states(options)
        self._session.access.announce()
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        session = self._session
        if session.seeded_from is not self.np_random:  # a seed, the first reset, or a generator set by hand
            seed = (int(self.np_random.integers(2**63)) if seed is None else int(seed)) % 2**64
        out = session.batch.reset(None if seed is None else [seed], initial_states=starts)
        session.seeded_from = self.np_random
        observation, _, _, _, info = self._deliver(session, out)
        if session.access.tells_costs:
            session.told = no_costs(session.access, 1)
            info["loop_costs"] = session.told[0].copy()
        return observation, info

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Apply an action, and run all plants to the next decision.

        Args:
            action: An element of `action_space`.

        Returns:
            The observation, the reward, `terminated`, `truncated` and the info.
        """
        session = self._session
        access = session.access
        if not session.is_running:
            when = "before reset" if session.seeded_from is None else "after the episode ended"
            raise ResetNeeded(f"step was called {when}. Call reset first.")
        if hasattr(action, "stamp"):
            access.require_gains_of(action)
        result = self._deliver(session, access.step_first(session.batch, action))
        if access.tells_costs:
            before = session.told
            session.told = session.batch.loop_costs()
            result[4]["loop_costs"] = (session.told - before)[0]
        return result

    def action_masks(self) -> BoolArray:
        """The feasible actions, as MaskablePPO asks for them."""
        return self._session.batch.masks()[0]

    def true_states(self) -> list[FloatArray]:
        """Each loop's true state, for logging. It is not for a policy's eyes."""
        return self._session.batch.true_states()

    def loop_costs(self) -> FloatArray:
        """(loops,): what each loop has cost so far in this episode. Their sum is minus the return."""
        return self._session.batch.loop_costs()[0]

    def render(self) -> Any:
        """An image of shape (height, width, 3) for "rgb_array", a text for "ansi", and None for "human"."""
        if self._renderer is None:
            gym.logger.warn('render needs a render_mode, as in gym.make(..., render_mode="rgb_array").')
            return None
        return self._renderer.render(self._session.batch)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer:
            self._renderer.close()

    def _deliver(
        self, session: _SingleSession, out: Outcome
    ) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if session.read is None or out is not session.outcome:
            session.outcome = out
            session.read = session.access.reader(session.batch, out)
        reward, terminated, info = session.read()
        session.is_running = not terminated
        if self.render_mode == "human":
            self.render()
        return session.access.observe(out.observations).flatten(), reward, terminated, False, info

    def _session_for_scoring(self, access: Access, traced: bool, whole_episodes: bool) -> Session:
        return _new_session(access, access.setting.scenario.horizon if traced or self.render_mode else 0)


def _new_session(access: Access, recorded: int) -> _SingleSession:
    return _SingleSession(access, access.start(1, recorded), no_costs(access, 1))
