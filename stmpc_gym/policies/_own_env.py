"""An agent in the user's own wrapped environment. The innermost environment keeps the score."""

import copy
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorActionWrapper, VectorEnv, VectorObservationWrapper

from stmpc_gym._support.catalog import chunks
from stmpc_gym._support.errors import InputError, shown, warn
from stmpc_gym.design import ControlLaw
from stmpc_gym.policies._base import Asker, Policy, Traits, require_pair
from stmpc_gym.scenario import Scenario, other_episodes
from stmpc_gym.simulation import Scores, Totals

HOW = (
    "Score it in that environment:\n"
    "    from stmpc_gym.benchmark import WithEnv, compare\n"
    '    compare(scenario, {"mine": WithEnv(model, lambda: env)})'
)
_HARMLESS = {  # wrappers that change neither observations nor actions; or VecNormalize, which we apply
    *(
        "OrderEnforcing",
        "PassiveEnvChecker",
        "TimeLimit",
        "Autoreset",
        "RecordEpisodeStatistics",
        "RecordVideo",
    ),
    *("NormalizeReward", "TransformReward", "ClipReward", "DictInfoToList", "Monitor", "ActionMasker"),
    *("DummyVecEnv", "SubprocVecEnv", "SyncVectorEnv", "AsyncVectorEnv", "VecMonitor", "VecCheckNan"),
    *("VecNormalize", "VecVideoRecorder", "NetworkEnv", "NetworkVectorEnv", "NetworkVecEnv"),
}
_CHANGING = gym.ObservationWrapper, gym.ActionWrapper, VectorObservationWrapper, VectorActionWrapper
_STATISTICS = "obs_rms", "return_rms", "ret_rms"
_PART = 512  # episodes, at least, for which the environment is borrowed at once


@dataclass(frozen=True)
class WithEnv:
    """An agent with the environment that it was trained in. It goes wherever a policy goes.

    The agent sees and acts through its own wrappers, on the same episodes as every other row. Its cost, gains
    and shield are those of the innermost environment. Running statistics are frozen meanwhile, and the
    environment is left as it was, except that wrappers in other processes see a reset.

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


class Setting(NamedTuple):
    """Of an innermost environment."""

    scenario: Scenario
    control: ControlLaw
    shield: bool
    action: str
    features: bool


class Stack:
    """An environment with all its layers, down to ours. Those may live in other processes."""

    def __init__(self, env: Any) -> None:
        self.env, self.layers = env, list(_layers(env))
        self._ours = [layer for layer in self.layers if hasattr(type(layer), "_stmpc_setting")]
        self._remote = next((x for x in self.layers if vars(x).keys() & {"remotes", "parent_pipes"}), None)
        if not (all(self._call("has_wrapper_attr", "_stmpc_setting")) if self._remote else self._ours):
            raise InputError(
                f"make_env returned {shown(env)}, which is none of this package's environments, nor a "
                "wrapper of one."
            )

    def setting(self, stated: bool = False) -> Setting:
        """Unless the gains and the shield are `stated` elsewhere, all sub-environments must agree in them."""
        first, *others = self._call("_stmpc_setting")
        for other in () if stated else others:
            if other.shield != first.shield or not other.control.has_gains_of(first.control):
                raise InputError("its environments differ in control or shield. Give them all the same.")
        return first

    def require_scenario(self, scenario: Scenario) -> None:
        for own in {setting.scenario for setting in self._call("_stmpc_setting")}:
            difference = other_episodes(own, scenario)
            if not difference and own.horizon != scenario.horizon:
                difference = f"its horizon is {own.horizon}, not {scenario.horizon}"
            if difference:
                raise InputError(
                    f'its environment runs another scenario than this "{scenario.name}": {difference}.'
                )

    def unknown_wrappers(self) -> list[str]:
        names = [type(layer).__name__ for layer in self.layers]
        names += re.findall(r"<(\w+)(?=<)", " ".join(self._call("__str__"))) if self._remote else []
        return [name for name in dict.fromkeys(names) if name not in _HARMLESS]

    def changing_wrappers(self) -> list[str]:
        return [type(layer).__name__ for layer in self.layers if isinstance(layer, _CHANGING)]

    def normalisers(self) -> list[Any]:
        """The VecNormalize wrappers, innermost first."""
        return [layer for layer in self.layers[::-1] if vars(layer).get("norm_obs")]

    def scores(self) -> list[Scores]:
        return self._call("_stmpc_scores")

    @contextmanager
    def borrowed(self, setting: Setting, traced: bool) -> Iterator[None]:
        """Each layer works on copies of what it holds, with frozen statistics, and then gets its own back."""
        with ExitStack() as restore:
            shared = {id(layer): layer for layer in self.layers}
            for layer in self.layers:
                if layer is not self._remote and layer not in self._ours:
                    restore.callback(_replace_all, layer, dict(vars(layer)))
                    vars(layer).update(
                        {name: _stand_in(name, value, shared) for name, value in vars(layer).items()}
                    )
            for name in _STATISTICS if self._remote else ():
                if all(self._call("has_wrapper_attr", name)):
                    restore.callback(self._set_remote, name, own := self._call("get_wrapper_attr", name))
                    self._set_remote(name, [_stand_in(name, each, {}) for each in own])
            restore.callback(self._call, "_stmpc_return")
            self._call("_stmpc_lend", setting, traced)
            yield
            if self._remote:  # or a worker would take its last episode's end for that of the user's
                self._remote.reset()

    def _call(self, name: str, *arguments: Any) -> list[Any]:
        if self._remote is None:
            return [getattr(layer, name)(*arguments) for layer in self._ours]
        call = getattr(self._remote, "call" if isinstance(self._remote, VectorEnv) else "env_method")
        return list(call(name, *arguments))

    def _set_remote(self, name: str, values: list[Any]) -> None:
        remote: Any = self._remote
        if isinstance(remote, VectorEnv):
            remote.set_attr(name, values)  # type: ignore[attr-defined]
        else:
            for index, value in enumerate(values):
                remote.env_method("set_wrapper_attr", name, value, indices=index)


def _layers(env: Any) -> Iterator[Any]:
    """Outermost first."""
    if hasattr(env, "step") and hasattr(env, "__dict__"):
        yield env
        inner = [vars(env).get(name) for name in ("env", "venv", "_env", "_envs")]
        for each in (*inner, *vars(env).get("envs", ())):
            yield from _layers(each)


def _replace_all(layer: Any, attributes: dict[str, Any]) -> None:
    vars(layer).clear()
    vars(layer).update(attributes)


def _stand_in(name: str, value: Any, shared: dict[int, Any]) -> Any:
    if name == "results_writer":  # a Monitor's log is of the training alone
        return None
    if (
        hasattr(value, "update")
        and hasattr(value, "mean")
        and hasattr(value, "var")
        and hasattr(value, "count")
    ):
        if name == "obs_rms" and np.all(value.count < 1):
            warn(
                "a wrapper's running statistics have seen no observation. If the agent was trained behind "
                "it, make_env must return that very wrapper, or one with its obs_rms."
            )
        frozen = copy.copy(value)
        frozen.update = _ignore
        return frozen
    if name in _STATISTICS and isinstance(value, dict):
        return {key: _stand_in(name, each, shared) for key, each in value.items()}
    if isinstance(value, gym.Space) or callable(value):
        return value
    try:
        return copy.deepcopy(value, dict(shared))
    except Exception:  # an open file, say
        return value


def _ignore(*_: Any, **__: Any) -> None:
    """In place of a running mean's `update`."""


class InOwnEnv(Policy):
    """What `WithEnv` becomes at the entrance.

    A model that came with an environment runs in the `setting` of the benchmark, and is given batches.
    Where there is no environment to step, as in the runtime, `direct` decides in its place.
    """

    def __init__(
        self, given: WithEnv, scenario: Scenario, setting: Setting | None = None, direct: Policy | None = None
    ) -> None:
        self._given, self._direct, self._in_batches = given, direct, setting is not None
        self._stack: Stack | None = (stack := Stack(given.make_env()))
        if setting is None:
            stack.require_scenario(scenario)
        self.setting = setting or stack.setting()
        super().__init__(scenario, self.setting.control)
        self.shield, self._traits, env = self.setting.shield, Traits(foreign=True), stack.env
        if hasattr(env, "agent_iter"):
            if isinstance(given.policy, Mapping) and given.policy.keys() != set(env.possible_agents):
                raise InputError(
                    f"its mapping must have exactly the agents {', '.join(env.possible_agents)}."
                )
        elif isinstance(given.policy, Mapping):
            raise InputError("a mapping of policies needs our PettingZoo environment.")
        self._size = getattr(env, "num_envs", 1)
        self.part_size = self._size * -(-_PART // self._size)
        behind = ", ".join(stack.unknown_wrappers())
        self.description = f"in its own environment{f', behind {behind}' if behind else ''}"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stack": None}  # each worker makes its own

    def for_episodes(self, first_seed: int) -> Any:
        if self._direct is None:
            raise InputError(
                "it decides only in its own environment. Give a function of the raw observation."
            )
        warn(f"the policy is {self._direct.assumption}.")
        return self._direct

    def _as_own_env(self) -> Self:
        return self

    def play(self, seeds: range, traced: bool, report: Callable[[int], object]) -> Scores:
        self._stack = stack = self._stack or Stack(self._given.make_env())
        parts, traces, env = [], [], stack.env
        episodes = (
            self._turns
            if hasattr(env, "agent_iter")
            else self._batch
            if hasattr(env, "num_envs")
            else self._one
        )
        with stack.borrowed(self.setting, traced):
            for part in chunks(seeds, self._size):
                episodes(stack, part)
                found = stack.scores()
                if np.concatenate([each.seeds for each in found])[: len(part)].tolist() != list(part):
                    raise InputError(
                        f"the episode of the seed {part.start} or a later one did not run from its start to "
                        "its end. Leave out any wrapper that ends episodes early, such as TimeLimit or "
                        "max_episode_steps, or that changes the seed or the initial states."
                    )
                totals = Totals.join([each.totals for each in found])
                parts.append(
                    replace(totals, **{name: values[: len(part)] for name, values in vars(totals).items()})
                )
                traces.append(found[0].trace)
                report(len(part) * self.scenario.horizon)
        return Scores(np.array(seeds), Totals.join(parts), traces[0])

    def _actor(self, policy: Any, size: int) -> Callable[[Any, Any, Callable[[], Any]], Any]:
        """For one round of episodes: from the observation, the info and the masks to the action."""
        if not hasattr(policy, "predict"):
            return lambda observation, info, masks: policy(observation, info)
        ask, state, starts = Asker(policy), None, np.ones(size, dtype=bool)
        is_hybrid = isinstance(getattr(policy, "action_space", None), gym.spaces.Tuple)

        def act(observation: Any, info: Any, masks: Callable[[], Any]) -> Any:
            nonlocal state, starts
            action, state = ask(observation, masks, state=state, episode_start=starts)
            starts = np.zeros(size, dtype=bool)
            if is_hybrid:
                require_pair(action)
            return action

        return act

    def _one(self, stack: Stack, seeds: range) -> None:
        env, act, ended = stack.env, self._actor(self._given.policy, 1), False
        masks, (observation, info) = env.get_wrapper_attr("action_masks"), env.reset(seed=seeds.start)
        while not ended:
            if self._in_batches:
                action = act(observation[None], info, lambda: masks()[None])[0]
            else:
                action = act(observation, info, masks)
            observation, _, terminated, truncated, info = env.step(action)
            ended = terminated or truncated

    def _batch(self, stack: Stack, seeds: range) -> None:
        env, act = stack.env, self._actor(self._given.policy, self._size)
        waiting = np.arange(self._size) < len(seeds)
        if not isinstance(env, VectorEnv):  # Stable-Baselines3's, which restarts by itself
            env.seed(seeds.start)
            observations, infos = env.reset(), env.unwrapped.reset_infos
            while waiting.any():
                actions = act(observations, infos, lambda: np.array(env.env_method("action_masks")))
                observations, _, ended, infos = env.step(actions)
                waiting &= ~ended
            return
        vectors = [layer for layer in stack.layers if isinstance(layer, VectorEnv)]
        own = next((layer.action_masks for layer in vectors if hasattr(layer, "action_masks")), None)
        masks = own or (lambda: np.array(env.unwrapped.call("action_masks")))  # type: ignore[attr-defined]
        by_hand = env.metadata.get("autoreset_mode") in (AutoresetMode.DISABLED, AutoresetMode.DISABLED.value)
        observations, infos = env.reset(seed=seeds.start)
        while waiting.any():
            observations, _, terminated, truncated, infos = env.step(act(observations, infos, masks))
            ended = np.asarray(terminated) | np.asarray(truncated)
            waiting &= ~ended
            if by_hand and ended.any() and waiting.any():
                observations, fresh = env.reset(options={"reset_mask": ended})
                infos = _after_reset(infos, fresh, ended)

    def _turns(self, stack: Stack, seeds: range) -> None:
        env, given = stack.env, self._given.policy
        policies = given if isinstance(given, Mapping) else dict.fromkeys(env.possible_agents, given)
        actors = {agent: self._actor(policy, 1) for agent, policy in policies.items()}
        env.reset(seed=seeds.start)
        for agent in env.agent_iter():
            seen, _, terminated, truncated, info = env.last()
            if terminated or truncated:
                return
            policy, mask = policies[agent], self._mask(seen, info)
            takes_dicts = isinstance(getattr(policy, "observation_space", None), gym.spaces.Dict)
            if hasattr(policy, "predict") and isinstance(seen, dict) and not takes_dicts:
                seen = seen["observation"]
            env.step(actors[agent](seen, info, mask))

    @staticmethod
    def _mask(seen: Any, info: Any) -> Callable[[], Any]:
        """PettingZoo keeps it in either."""
        return lambda: np.asarray((seen if isinstance(seen, dict) else info)["action_mask"], dtype=bool)


def _after_reset(infos: Any, fresh: Any, ended: np.ndarray) -> Any:
    """A partial reset's infos hold nothing of the episodes that go on."""
    if not isinstance(infos, dict):
        return [new if end else old for old, new, end in zip(infos, fresh, ended, strict=True)]
    arrays = [key for key in infos if isinstance(fresh.get(key), np.ndarray)]
    return infos | {key: np.where(ended, fresh[key].T, infos[key].T).T for key in arrays}
