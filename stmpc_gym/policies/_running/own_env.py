"""Scoring an agent in the user's own wrapped environment. The innermost environment keeps the score."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmpc_gym._catalog.seeds import chunks
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._running.episodes import player_for
from stmpc_gym.policies._running.evaluator import Evaluator, Predictor, Progress, completed
from stmpc_gym.policies._running.stack import EnvStack, Setting
from stmpc_gym.simulation import Scores, Simulator, Totals, Trace

_SMALLEST_LOAN = 512  # episodes for which the environment is borrowed at once


@dataclass(frozen=True)
class WithEnv:
    """An agent with the environment that it was trained in. It goes wherever a policy goes.

    The agent sees and acts through its own wrappers, on the same episodes as every other row. Its cost, gains
    and shield are those of the innermost environment. Running statistics are frozen meanwhile, and the
    environment is left as it was. At the end the first episodes are run again. If they then cost something
    else, the report says so.

    With or without `WithEnv`, `predict` gets the observations and, if it takes them, `deterministic=True`,
    `action_masks`, `state` and `episode_start`. It returns `(actions, state)`, so hybrid actions come as
    `((waits, inputs), state)`. From PettingZoo it gets the entry `observation`, unless its
    `observation_space` is a `Dict`.

    Without `WithEnv` it gets batches, and the model's attributes say what it needs: `control`, `shield`,
    `observation` ("raw" or "features") and `action` ("wait", "hybrid" or "box"). What they leave open is read
    from its spaces and its environment, or else from `control=` and `shield=`. A `.zip` has lost its
    wrappers, so give it back its environment.

    Args:
        policy: A model with `predict`, or a function `policy(observation, info)` that returns what the
            environment takes. For PettingZoo, also a mapping from the agents' names to those.
        make_env: Returns the environment, with its wrappers and their trained statistics: a Gymnasium
            environment or vector environment, a `VecEnv` of Stable-Baselines3, or our PettingZoo one.

    Example:
        >>> import gymnasium as gym
        >>> from stmpc_gym.benchmark import WithEnv, compare
        >>> env = gym.make_vec("stmpc/TwoLoop-v1", 64, control="noise-aware")
        >>> eager = WithEnv(lambda observations, infos: infos["action_mask"].argmax(axis=1), lambda: env)
        >>> compare("two-loop", {"eager": eager}, episodes=64)["eager"].control
        'noise-aware'
    """

    policy: Any
    make_env: Callable[[], Any]

    def __post_init__(self) -> None:
        if not callable(self.make_env):
            raise InputError(
                f"make_env is {shown(self.make_env)}, but must be a function, as in lambda: env."
            )
        for each in self.policy.values() if isinstance(self.policy, Mapping) else [self.policy]:
            if isinstance(each, type) or not (hasattr(each, "predict") or callable(each)):
                raise InputError(
                    "WithEnv takes an object with predict, or a function policy(observation, info), but got "
                    f"{shown(each)}."
                )


class OwnEnvEvaluator(Evaluator):
    """Steps the user's environment, whose innermost one runs in this `setting` meanwhile.

    `outside` is for a model that brought its environment along: it makes the evaluator that asks the model
    directly, for where there is no environment to step.
    """

    is_foreign = True

    def __init__(
        self,
        given: WithEnv,
        stack: EnvStack,
        setting: Setting,
        outside: Callable[[], Evaluator] | None = None,
    ) -> None:
        policy = Policy(setting.scenario, setting.control)
        names = ", ".join(dict.fromkeys(wrapper.name for wrapper in stack.wrappers()))
        policy.description = f"in its own environment, behind {names}" if names else "in its own environment"
        policy.shield = setting.shield
        super().__init__(policy, setting.simulator())
        self._given = given
        self._stack: EnvStack | None = stack
        self._setting = setting
        self._outside = outside
        self._play = player_for(stack.env, given.policy, in_batches=outside is not None)
        self._rows = getattr(stack.env, "num_envs", 1)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stack": None}  # each worker makes its own

    def prepare(self) -> None:
        self._open_stack()

    def batches(self, seeds: range) -> list[range]:
        return chunks(seeds, self._rows * math.ceil(_SMALLEST_LOAN / self._rows))

    def run(self, seeds: range, progress: Progress, repeat: range | None = None) -> Totals:
        parts = []
        with self._borrowed(traced=False):
            for round_seeds in chunks(seeds, self._rows):
                parts.append(self._play_round(round_seeds).totals)
                progress(len(round_seeds) * self.scenario.horizon)
            again = self._play_round(repeat[: self._rows]).totals if repeat else None
        return completed(Totals.join(parts), self._setting.action != "wait", again)

    def trace(self, seed: int, progress: Progress) -> tuple[Trace, bool]:
        with self._borrowed(traced=True):
            trace = self._play_round(range(seed, seed + 1)).trace
        assert trace is not None
        progress(self.scenario.horizon)
        return trace, self._setting.action != "wait"

    def predictor(self, first_seed: int) -> tuple[Simulator, Predictor]:
        if self._outside is None:
            raise InputError(
                "it decides only in its own environment. Give a function of the raw observation."
            )
        return self._outside().predictor(first_seed)

    def _open_stack(self) -> EnvStack:
        if self._stack is None:
            self._stack = EnvStack(self._given.make_env())
        return self._stack

    def _borrowed(self, traced: bool) -> Any:
        # A model's environment was made for training. One that is given for scoring is taken as it is.
        whole_episodes = self._outside is not None
        return self._open_stack().borrowed(self._setting, self._given.policy, traced, whole_episodes)

    def _play_round(self, seeds: range) -> Scores:
        """Play one episode in each of the first rows of the environment."""
        stack = self._open_stack()
        self._play(stack.env, self._given.policy, seeds)
        by_env = stack.scores()
        finished = np.concatenate([scores.seeds for scores in by_env])
        if finished[: len(seeds)].tolist() != list(seeds):
            raise InputError(
                f"the episode of the seed {seeds.start} or a later one did not run from its start to its "
                "end. Leave out any wrapper that ends episodes early, such as TimeLimit or "
                "max_episode_steps, or that changes the seed or the initial states."
            )
        all_rows = Totals.join([scores.totals for scores in by_env])
        totals = Totals(**{name: values[: len(seeds)] for name, values in vars(all_rows).items()})
        return Scores(np.array(seeds), totals, by_env[0].trace)
