"""The single environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from stmpc_gym._support.errors import one_of
from stmpc_gym._support.types import BoolArray, FloatArray, Observation
from stmpc_gym.envs._rendering import WINDOW, Renderer
from stmpc_gym.envs._setup import Setup, initial_states
from stmpc_gym.scenario import ScenarioLike
from stmpc_gym.simulation import Outcome, single_reader


class NetworkEnv(Setup, gym.Env[Observation, Any]):
    """Control loops on a shared network. A step chooses how long one loop waits for its next sample.

    This is what `gym.make` builds. docs/environment.md describes its actions, observations and rewards.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        render_mode: "rgb_array", "human" or "ansi".
        **options: `alpha`, `horizon`, `max_wait` and `channels` replace the scenario's. `control` names the
            gains: "mpc" (default), another name from a report, a policy or a `ControlLaw`. `reward` is "cost"
            (default) or "advantage". `observation` is "raw" (default) or "features". `action` is "wait"
            (default), or else "hybrid" or "box" to choose the input too. `shield=True` also masks the waits
            that would break the stability proof. `on_infeasible` is "repair" (default) or "raise". `version`
            is 1 as in the -v1 ids, or 0 (default) as in the -v0 ids. `loop_costs=True` puts each loop's
            cost in the step into `info`.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("stmpc_gym:stmpc/TwoLoop-v1")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(1)  # loop 0 waits 2 slots
        >>> info["loop"], info["action_mask"].tolist()  # so loop 1 cannot
        (1, [1, 0, 1, 1, 1])
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human", "ansi"], "render_fps": 8}  # noqa: RUF012
    _reader = staticmethod(single_reader)

    def __init__(
        self, scenario: ScenarioLike = "two-loop", render_mode: str | None = None, **options: Any
    ) -> None:
        if render_mode is not None:
            one_of("render_mode", render_mode, self.metadata["render_modes"])
        simulator, self.observation_space, self.action_space = self._set_up(scenario, **options)
        self.render_mode = render_mode
        self.metadata = dict(self.metadata)  # Gymnasium 1.1's vector environments write into it
        self._batch = simulator.start(1, repairs=self._repairs, recorded=WINDOW if render_mode else 0)
        self._renderer = Renderer(self.scenario, render_mode) if render_mode else None
        if self._renderer and self._renderer.shows_rigs and self.scenario.slot_seconds:
            # A step is about a slot.
            self.metadata["render_fps"] = round(1 / self.scenario.slot_seconds)
        self._seeded_from: np.random.Generator | None = None
        self._running = False
        self._outcome: Outcome | None = None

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
        self._announce_reset()
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        if self._seeded_from is not self.np_random:  # a seed, the first reset, or a generator set by hand
            seed = (int(self.np_random.integers(2**63)) if seed is None else int(seed)) % 2**64
        out = self._batch.reset(None if seed is None else [seed], initial_states=starts)
        self._seeded_from = self.np_random
        observation, _, _, _, info = self._deliver(out)
        if self._tells_costs:
            self._told, info["loop_costs"] = (np.zeros(len(self.scenario.loops)) for _ in range(2))
        keys = info if self.version else ("loop", "time", "action_mask")
        return observation, {key: info[key] for key in keys}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Apply the deciding loop's wait, and run all plants to the next decision.

        Args:
            action: An index into `scenario.waits`. With `action="hybrid"` or `"box"`, it also holds the
                input.

        Returns:
            The observation, the reward, `terminated`, `truncated` and the info.
        """
        if not self._running:
            when = "before reset" if self._seeded_from is None else "after the episode ended"
            raise ResetNeeded(f"step was called {when}. Call reset first.")
        if self.action == "wait":
            result = self._deliver(self._batch.step_first(action))
        else:
            wait, inputs = self._actions.decode_one(action, self._batch.deciding())
            result = self._deliver(self._batch.step([wait], inputs=inputs))
        if self._tells_costs:
            before, self._told = self._told, self.loop_costs()
            result[4]["loop_costs"] = self._told - before
        return result

    def action_masks(self) -> BoolArray:
        """The feasible actions, as MaskablePPO asks for them."""
        return self._batch.masks()[0]

    def true_states(self) -> list[FloatArray]:
        """Each loop's true state, for logging. It is not for a policy's eyes."""
        return self._batch.true_states()

    def loop_costs(self) -> FloatArray:
        """(loops,): what each loop has cost so far in this episode. Their sum is minus the return."""
        return self._batch.loop_costs()[0]

    def render(self) -> Any:
        """An image of shape (height, width, 3) for "rgb_array", a text for "ansi", and None for "human"."""
        if self._renderer is None:
            gym.logger.warn('render needs a render_mode, as in gym.make(..., render_mode="rgb_array").')
            return None
        return self._renderer.render(self._batch)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer:
            self._renderer.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_outcome": None, "_read": None}

    def _deliver(self, out: Outcome) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if out is not self._outcome:  # steps write to the same one again and again
            self._outcome, self._read = out, self._reader(out)
        reward, diverged, finished, info = self._read()
        self._running = not (diverged or finished)
        observation = self._features(out.observations)[0] if self._features else out.observations.flatten()
        if self.render_mode == "human":
            self.render()
        if self.version:
            info["diverged"] = diverged
            return observation, reward, diverged or finished, False, info
        return observation, reward, diverged, finished, info
