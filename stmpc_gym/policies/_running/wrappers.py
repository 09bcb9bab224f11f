"""The wrappers around one of our environments: what they are, and how they are held still for scoring."""

import copy
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper

from stmpc_gym.policies._running.snapshot import reachable, snapshot

_TRANSFORMS = gym.ObservationWrapper, gym.ActionWrapper, VectorObservationWrapper, VectorActionWrapper
_VEC_ENV = "stable_baselines3.common.vec_env"


def _never(*_: object, **__: object) -> bool:
    return False


# The attributes that keep a library's wrapper from learning and from logging, by its module and class.
_NO_VIDEO: dict[str, object] = {"episode_trigger": None, "step_trigger": None, "recording": False}
_SWITCHES: dict[tuple[str, str], dict[str, object]] = {
    (_VEC_ENV, "VecNormalize"): {"training": False},
    (_VEC_ENV, "VecMonitor"): {"results_writer": None},
    (_VEC_ENV, "VecVideoRecorder"): {"record_video_trigger": _never, "recording": False},
    ("stable_baselines3.common.monitor", "Monitor"): {"results_writer": None, "allow_early_resets": True},
    ("gymnasium.wrappers", "RecordVideo"): _NO_VIDEO,
    ("gymnasium.wrappers.vector.rendering", "RecordVideo"): _NO_VIDEO,
}


# The libraries' layers that change nothing of what an agent sees or does.
_PASSIVE = {
    *("DummyVecEnv", "SubprocVecEnv", "SyncVectorEnv", "AsyncVectorEnv"),
    *("OrderEnforcing", "OrderEnforcingWrapper", "PassiveEnvChecker", "VecCheckNan", "TimeLimit"),
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "RecordVideo", "VecVideoRecorder"),
    *("NormalizeReward", "TransformReward", "ClipReward"),
}
_LIBRARIES = "gymnasium.", "stable_baselines3.", "pettingzoo."


class Wrapper(NamedTuple):
    """What is known of a wrapper that an agent may need. It may live in another process."""

    name: str
    transforms: bool = False  # whether its base class says that it changes observations or actions
    observed: float | None = None  # how many observations its running statistics have seen, if it has any
    is_updating: bool = False  # whether those go on learning
    is_vec_normalize: bool = False


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` for a class of a library that we do not import. If nobody has, nothing is one."""
    library_class = getattr(sys.modules.get(module), name, None)
    return library_class is not None and isinstance(value, library_class)


def is_vec_normalize(layer: object) -> bool:
    return is_instance(layer, _VEC_ENV, "VecNormalize")


def layers_of(env: Any) -> Iterator[Any]:
    """Yield an environment and all those inside it in this process, outermost first."""
    if hasattr(env, "step") and hasattr(env, "__dict__"):
        yield env
        wrapped = [vars(env).get(name) for name in ("env", "venv", "_env", "_envs", "aec_env")]
        for inner in (*wrapped, *vars(env).get("envs", ())):
            yield from layers_of(inner)


def describe(layers: Sequence[Any]) -> list[Wrapper]:
    """Describe those of the layers that an agent may need."""
    wrappers = []
    for layer in layers:
        name, module = type(layer).__name__, type(layer).__module__
        if not (module.startswith("stmpc_gym.") or (module.startswith(_LIBRARIES) and name in _PASSIVE)):
            is_updating = vars(layer).get("training", getattr(layer, "update_running_mean", True))
            observed = observations_in(vars(layer).get("obs_rms"))
            wrappers.append(
                Wrapper(
                    name, isinstance(layer, _TRANSFORMS), observed, bool(is_updating), is_vec_normalize(layer)
                )
            )
    return wrappers


def names_in(printed: str) -> list[str]:
    """List the wrappers in what Gymnasium prints of an environment: <Outer<Inner<NetworkEnv<id>>>>."""
    names = re.findall(r"<(\w+)", printed)
    ours = [place for place, name in enumerate(names) if name in ("NetworkEnv", "PollingEnv")]
    return names[: ours[0]] if ours else [printed]


def is_passive(name: str) -> bool:
    return name in _PASSIVE


def observations_in(statistics: Any) -> float | None:
    """Count what running statistics, or a dict of them, have seen. None if they are none."""
    parts = statistics.values() if isinstance(statistics, dict) else [statistics]
    return min((float(np.min(part.count)) for part in parts if _is_running_mean(part)), default=None)


def hold_still(wrappers: Sequence[Any], apart_from: Sequence[object], whole_episodes: bool) -> ExitStack:
    """Keep wrappers from learning and logging. Closing the result puts them back as they were.

    `apart_from` has the objects that they may hold, and that are none of their state. With `whole_episodes`,
    a time limit for training is lifted too.
    """
    with ExitStack() as restore:
        for undo in snapshot(wrappers, apart_from):
            restore.callback(undo)
        for wrapper in wrappers:
            _switch_off(wrapper)
            if whole_episodes and isinstance(wrapper, gym.wrappers.TimeLimit):
                vars(wrapper)["_max_episode_steps"] = np.inf
        # Other libraries have no switch that we know. But most keep their statistics in the same way.
        seen = {id(each) for each in (*wrappers, *apart_from)}
        held = list(reachable([vars(wrapper) for wrapper in wrappers], seen))
        for statistics in filter(_is_running_mean, held):
            restore.callback(_thaw, statistics, vars(statistics).get("update"))
            vars(statistics)["update"] = _never
        return restore.pop_all()


def frozen_copy(statistics: Any) -> Any:
    """Copy running statistics, such that they no longer learn."""
    frozen = copy.copy(statistics)
    frozen.update = _never
    return frozen


def _switch_off(wrapper: Any) -> None:
    # Gymnasium's switch is looked up on the wrapper itself, since some wrappers forward attributes.
    if hasattr(type(wrapper), "update_running_mean") or "update_running_mean" in vars(wrapper):
        wrapper.update_running_mean = False
    for (module, name), switches in _SWITCHES.items():
        if is_instance(wrapper, module, name):
            vars(wrapper).update(switches)


def _is_running_mean(value: object) -> bool:
    if isinstance(value, type) or not hasattr(value, "__dict__"):
        return False
    return all(hasattr(value, name) for name in ("update", "mean", "var", "count"))


def _thaw(statistics: object, own_update: object) -> None:
    vars(statistics).pop("update", None)
    if own_update is not None:
        vars(statistics)["update"] = own_update
