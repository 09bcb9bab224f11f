"""Scoring an agent in the user's own wrapped environment. The innermost environment keeps the score."""

import copy
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from stmpc_gym._catalog.seeds import chunks
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym.policies._running.actors import Actor
from stmpc_gym.policies._running.episodes import Act, Agents, player_for
from stmpc_gym.policies._running.evaluator import Evaluation, Evaluator, costs_agree
from stmpc_gym.policies._running.setting import Setting
from stmpc_gym.policies._running.stack import EnvStack
from stmpc_gym.simulation import Progress, Scores, Simulator, Totals, Trace, unwatched

_SMALLEST_LOAN = 512  # episodes for which the environment is borrowed at once


@dataclass(frozen=True)
class WithEnv:
    """An agent with the environment that it was trained in. It goes wherever a policy goes.

    The agent sees and acts through its own wrappers, on the same episodes as every other row. Its cost, gains
    and shield are those of the innermost environment. Running statistics are frozen meanwhile, and the
    environment is left as it was. At the end the first episodes are run again with the same actions. A
    wrapper that then behaves otherwise is still adapting, and is refused. Wrappers in worker processes cannot
    be put back as they were, so a `Monitor` there logs these episodes too.

    With or without `WithEnv`, `predict` gets the observations and, if it takes them, `deterministic=True`,
    `action_masks`, `state` and `episode_start`. It returns `(actions, state)`, so hybrid actions come as
    `((waits, inputs), state)`. From PettingZoo it gets the entry `observation`, unless its
    `observation_space` is a `Dict`.

    Without `WithEnv` it gets batches, and the model's attributes say what it needs: `control`, `shield`,
    `observation` ("raw", "samples" or "features") and `action` ("wait", "hybrid" or "box"). What they leave
    open is read from its environment and its spaces, or else from `control=` and `shield=`. A `.zip` has
    lost its wrappers, so give it back its environment if it had any.

    Args:
        policy: A model with `predict`, or a function `policy(observation, info)` that returns what the
            environment takes. For PettingZoo, also a mapping from the agents' names to those.
        make_env: Returns the environment, with its wrappers and their trained statistics: a Gymnasium
            environment or vector environment, a `VecEnv` of Stable-Baselines3, or our PettingZoo one.

    Example:
        >>> import gymnasium as gym
        >>> from stmpc_gym.benchmark import WithEnv, compare
        >>> env = gym.make_vec("stmpc/TwoLoop-v2", 64)
        >>> eager = WithEnv(lambda observations, infos: infos["action_mask"].argmax(axis=1), lambda: env)
        >>> compare("two-loop", {"eager": eager}, episodes=64)["eager"].control
        'scenario'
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


class _Tape:
    """An `Act` that records another's actions, and a digest of what it was shown."""

    def __init__(self, act: Act) -> None:
        self.actions: list[Any] = []
        self._act = act
        self.shown_so_far = hashlib.sha256()

    def __call__(self, observation: Any, info: Any, masks: Callable[[], Any], name: str) -> Any:
        for numbers in _arrays_in(observation):
            self.shown_so_far.update(numbers.tobytes())
        action = self._act(observation, info, masks, name)
        self.actions.append(copy.deepcopy(action))
        return action

    def replay(self) -> "_Tape":
        actions = cycle(self.actions)
        return _Tape(lambda *_: next(actions))

    def saw_what(self, other: "_Tape") -> bool:
        return self.shown_so_far.digest() == other.shown_so_far.digest()


def _arrays_in(observation: Any) -> Iterator[np.ndarray]:
    if isinstance(observation, Mapping | tuple):
        for part in observation.values() if isinstance(observation, Mapping) else observation:
            yield from _arrays_in(part)
        return
    numbers = np.asarray(observation.cpu() if hasattr(observation, "cpu") else observation)
    if numbers.dtype != object:
        yield numbers


class OwnEnvEvaluator(Evaluator):
    """Steps the user's environment, whose innermost one runs in this `setting` meanwhile.

    An environment `for_training` came along with its model. It is given batches and whole episodes, whereas
    one that was made for scoring is taken as it is.
    """

    def __init__(self, given: WithEnv, stack: EnvStack, setting: Setting, for_training: bool) -> None:
        super().__init__(setting, None)
        setting.simulator()  # so that a setting that cannot run is refused now, and not in a worker
        names = ", ".join(dict.fromkeys(wrapper.name for wrapper in stack.wrappers()))
        self.description = f"in its own environment, behind {names}" if names else "in its own environment"
        self._given = given
        self._stack: EnvStack | None = stack
        self._for_training = for_training
        self._play = player_for(stack.env, given.policy, in_batches=for_training)
        self._rows = getattr(stack.env, "num_envs", 1)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stack": None}  # each worker makes its own

    def prepare(self) -> None:
        self._open_stack()

    def batches(self, seeds: range) -> list[range]:
        return chunks(seeds, self._rows * math.ceil(_SMALLEST_LOAN / self._rows))

    def run(self, seeds: range, progress: Progress = unwatched, recheck: bool = False) -> Evaluation:
        rounds = chunks(seeds, self._rows)
        tape = _Tape(self._agent())
        parts: list[Totals] = []
        with self._borrowed(traced=False):
            for each in rounds:
                parts.append(self._play_round(each, self._agent() if parts else tape).totals)
                progress(len(each) * self.scenario.horizon)
            repeats = not recheck or self._repeats(rounds[0], parts[0], tape)
        return Evaluation(Totals.join(parts), self.setting.action != "wait", repeats)

    def trace(self, seed: int, progress: Progress = unwatched) -> tuple[Trace, bool]:
        with self._borrowed(traced=True):
            trace = self._play_round(range(seed, seed + 1), self._agent()).trace
        assert trace is not None
        progress(self.scenario.horizon)
        return trace, self.setting.action != "wait"

    def actor(self, first_seed: int) -> tuple[Simulator, Actor]:
        raise InputError(f"it decides only {self.description}. Give a function of the raw observation.")

    def _repeats(self, seeds: range, first: Totals, tape: _Tape) -> bool:
        """Run a round again. If it differs, replaying its actions tells whether a wrapper is the cause."""
        again = _Tape(self._agent())
        if costs_agree(first, self._play_round(seeds, again).totals) and again.saw_what(tape):
            return True
        replay = tape.replay()
        if costs_agree(first, self._play_round(seeds, replay).totals) and replay.saw_what(tape):
            return False
        raise InputError(
            "a wrapper went on adapting while it was scored: the same seed and actions gave another episode. "
            "Freeze that wrapper. If it draws random numbers, take them from its np_random."
        )

    def _agent(self) -> Act:
        return Agents(self._given.policy, self._rows)

    def _open_stack(self) -> EnvStack:
        if self._stack is None:
            self._stack = EnvStack(self._given.make_env())
        return self._stack

    def _borrowed(self, traced: bool) -> Any:
        return self._open_stack().borrowed(self.setting, self._given.policy, traced, self._for_training)

    def _play_round(self, seeds: range, act: Act) -> Scores:
        """Play one episode in each of the first rows of the environment."""
        stack = self._open_stack()
        self._play(stack.env, act, seeds)
        by_env = stack.scores()
        finished = np.concatenate([scores.seeds for scores in by_env])
        if finished[: len(seeds)].tolist() != list(seeds):
            raise InputError(
                f"the episode of the seed {seeds.start} or a later one did not run from its start to its "
                "end. Leave out any wrapper that ends episodes early, such as TimeLimit or "
                "max_episode_steps, or that changes the seed or the initial states."
            )
        totals = Totals.join([scores.totals for scores in by_env]).first(len(seeds))
        return Scores(np.array(seeds), totals, by_env[0].trace)
