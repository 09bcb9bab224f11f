"""The single environment."""

from operator import index
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from stmpc_gym._errors import one_of
from stmpc_gym._types import BoolArray, Observation
from stmpc_gym.envs._rendering import WINDOW, Renderer
from stmpc_gym.envs._setup import initial_states, masked, outside_space, set_up
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.simulation import ObservationLayout
from stmpc_gym.simulation._batch import Batch
from stmpc_gym.simulation._entries import RESET


class NetworkEnv(gym.Env[Observation, np.integer | int]):
    """Control loops on a shared network. A step chooses how long one loop waits for its next sample.

    docs/environment.md describes the actions, observations, rewards and episodes in full.

    Args:
        scenario: a built-in scenario's name, the path of a file, or a Scenario.
        render_mode: "rgb_array", "human" or "ansi".
        **options:
            alpha, horizon, max_wait: replace the scenario's.
            control: "mpc" (default), "noise-aware", or a ControlLaw such as `policy.control`.
            reward: "cost" (default), or the training signal "advantage".
            shield: also mask the waits that would break the paper's stability proof.
            on_infeasible: "repair" a masked action (default), or "raise".
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human", "ansi"], "render_fps": 8}  # noqa: RUF012

    def __init__(
        self, scenario: ScenarioLike = "two-loop", render_mode: str | None = None, **options: Any
    ) -> None:
        if render_mode is not None:
            one_of("render_mode", render_mode, self.metadata["render_modes"])
        setup = set_up(scenario, **options)
        self.scenario, self.control, self.render_mode = setup.scenario, setup.control, render_mode
        self.layout = ObservationLayout(self.scenario)
        self.observation_space = self.layout.space()
        self.action_space = gym.spaces.Discrete(len(self.scenario.waits))

        self._choices, self._repairs = len(self.scenario.waits), setup.repairs
        self._batch = Batch(setup.model, 1, trace_rows=WINDOW if render_mode else 0)
        self._outcome, self._action = self._batch.new_outcome(), np.zeros(1, dtype=np.int64)
        self._renderer = Renderer(self.scenario, render_mode) if render_mode else None
        self._seeded_from: np.random.Generator | None = None
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        starts = initial_states(self.scenario, options)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        if self._seeded_from is not self.np_random:  # a seed, the first reset, or a generator set by hand
            self._batch.seed(0, int(self.np_random.integers(2**63) if seed is None else seed))
            self._seeded_from = self.np_random
        self._action[0] = RESET
        out = self._batch.step(self._action, starts, self._outcome)
        self._running = True
        if self._renderer:
            self._renderer.restart(self._batch, out)
        return out.observations[0].copy(), {"loop": 0, "time": 0, "action_mask": out.masks[0].copy()}

    def step(self, action: np.integer | int) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if not self._running:
            when = "before reset" if self._seeded_from is None else "after the episode ended"
            raise ResetNeeded(f"step was called {when}. Call reset first.")
        try:
            chosen = index(action)
        except TypeError:
            raise outside_space(action, self._choices) from None
        if not 0 <= chosen < self._choices:
            raise outside_space(chosen, self._choices)
        out = self._outcome
        if not self._repairs and not out.masks[0, chosen]:
            raise masked(self.scenario, out.counts[0, 0], out.counts[1, 0], chosen, out.masks[0])

        self._action[0] = chosen
        self._batch.step(self._action, out=out)
        reward, control_cost, sampling_cost = out.costs.ravel().tolist()
        loop, time, wait, elapsed = out.counts.ravel().tolist()
        terminated, truncated, repaired = out.flags.ravel().tolist()
        self._running = not (terminated or truncated)
        if self._renderer:
            self._renderer.follow(self._batch, out)
        info = {
            "loop": loop,
            "time": time,
            "action_mask": out.masks[0].copy(),
            "wait": wait,
            "repaired": repaired,
            "elapsed": elapsed,
            "control_cost": control_cost,
            "sampling_cost": sampling_cost,
        }
        return out.observations[0].copy(), reward, terminated, truncated, info

    def action_masks(self) -> BoolArray:
        """The feasible actions, as MaskablePPO asks for them."""
        self._require_reset("action_masks")
        return self._outcome.masks[0].astype(bool)

    def render(self) -> Any:
        if self._renderer is None:
            gym.logger.warn('render needs a render_mode, as in gym.make(..., render_mode="rgb_array").')
            return None
        self._require_reset("render")
        return self._renderer.render(self._batch)

    def close(self) -> None:
        if self._renderer:
            self._renderer.close()

    def _require_reset(self, method: str) -> None:
        if self._seeded_from is None:
            raise ResetNeeded(f"{method} was called before reset. Call reset first.")
