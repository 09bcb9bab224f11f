"""The fixed lists: the Gymnasium ids, the built-in policies' names, and the ranges of episode seeds.

The policies' code is imported on demand, so `--help` can list them at once. The ranges keep reports apart
from whatever was fitted.
"""

import re
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, Literal, NamedTuple

import gymnasium as gym

from stmpc_gym._support.errors import one_of, unknown
from stmpc_gym._support.values import integer

_FIRST = {
    "Integrator": "integrator",
    "TwoLoop": "two-loop",
    "Congested": "congested",
    "Lossy": "lossy",
    "Factory": "factory",
}
_ALL = _FIRST | {
    "Gusty": "gusty",
    "Balance": "balance",
    "SwingUp": "swing-up",
    "Hopping": "hopping",
    "Fragile": "fragile",
}
ARGUMENTS_OF_SCENARIO = {"swing-up": {"action": "box"}}  # where its id has other defaults
SCENARIO_OF_ID = {f"stmpc/{name}-v1": scenario for name, scenario in _ALL.items()}
TUNING = 2**48  # reports use seeds below this
VALIDATION = 2**49
TRAINING = 2**56


class Task(NamedTuple):
    """One id of the challenge. None of this ever changes."""

    scenario: str
    periods: tuple[int, ...]  # each loop's terminal period, which settles its gains
    episodes: int  # these two give its standard episodes
    first_seed: int


CHALLENGE = {  # the gains are those that `learned` has on each task
    "stmpc/ChallengeGusty-v1": Task("gusty", (5,) * 8, 500, 5 * 10**6),
    "stmpc/ChallengeBalance-v1": Task("balance", (7, 7, 7, 8, 9, 10, 10, 10), 500, 6 * 10**6),
    "stmpc/ChallengeHopping-v1": Task("hopping", (5, 7, 7, 5, 13, 16, 15, 12), 500, 8 * 10**6),
    "stmpc/ChallengeFragile-v1": Task("fragile", (6, 6, 8, 8, 6, 5), 1000, 9 * 10**6),
}
STEPS, SEEDS = 1_000_000, 5  # an entry's decisions in each run, and its runs on each id


def periodic_name(periods: Sequence[int]) -> str:
    return "periodic:" + ",".join(map(str, periods if len(set(periods)) > 1 else periods[:1]))


def _ids() -> dict[str, dict[str, Any]]:
    ids: dict[str, dict[str, Any]] = {
        f"stmpc/{name}-v0": {"scenario": s} for name, s in (_FIRST | {"Network": "two-loop"}).items()
    }
    for env_id, task in CHALLENGE.items():
        gains = periodic_name(task.periods)
        ids[env_id] = {"scenario": task.scenario, "version": 1, "control": gains}
    return ids | {
        env_id: {"scenario": scenario, "version": 1} | ARGUMENTS_OF_SCENARIO.get(scenario, {})
        for env_id, scenario in (SCENARIO_OF_ID | {"stmpc/Network-v1": "two-loop"}).items()
    }


def arguments_of_id(source: object) -> dict[str, Any]:
    """The default arguments of an id, with its scenario's name. Empty for anything that is no id."""
    if not isinstance(source, str) or not re.fullmatch(r"(stmpc_gym:)?stmpc/\w+-v\d+", source):
        return {}
    return _ids()[one_of("id", source.removeprefix("stmpc_gym:"), _ids())]


class UsualGains(str):
    """The name of an id's gains. Unlike `control=`, it is only for the policies that name none."""


def gains_of(source: object) -> UsualGains | None:
    """Those that an id brings, if it brings any."""
    name = arguments_of_id(source).get("control")
    return name and UsualGains(name)


def scenario_of(source: Any) -> Any:
    """The name of an id's scenario. Anything that is no id stays as it is."""
    return arguments_of_id(source).get("scenario", source)


def register() -> None:
    """Register every id. None has `max_episode_steps`: an episode's length is counted in slots."""
    for env_id, kwargs in _ids().items():
        gym.register(
            env_id,
            entry_point="stmpc_gym.envs:NetworkEnv",
            vector_entry_point="stmpc_gym.envs:NetworkVectorEnv",
            kwargs=kwargs,
        )


class BuiltIn(NamedTuple):
    entry_point: str  # in stmpc_gym.policies; it is called with the scenario
    # When the standard table has it: "optional" where it can be built, "mismatch" where there are surprises,
    # "far" where it can be built and loops start far from their linear model.
    standard: Literal["always", "optional", "mismatch", "far", "never"] = "always"
    strong: bool = False  # a baseline that a trained agent is measured against
    linear: bool = True  # it has no meaning far from the linear model


POLICIES = {
    "mpc": BuiltIn("_lookup:SelfTriggeredMPC", linear=False),  # the reference of every table
    "round-robin": BuiltIn("_schedules:RoundRobin", "optional", linear=False),
    "random": BuiltIn("_schedules:Random"),
    "best-periodic": BuiltIn("_schedules:BestPeriodic", strong=True),
    "noise-aware": BuiltIn("_noise_aware:NoiseAware", strong=True),
    "lookahead": BuiltIn("_lookahead:Lookahead", strong=True),
    "reactive": BuiltIn("_lookahead:Reactive", "mismatch", strong=True),
    "adaptive": BuiltIn("_lookahead:Adaptive", "mismatch", strong=True),
    "whittle": BuiltIn("_names:whittle", "never"),
    "lyapunov": BuiltIn("_names:lyapunov", "never"),
    "value-iteration": BuiltIn("_value_iteration:ValueIteration", "far", linear=False),
    "learned": BuiltIn("_names:learned", "optional"),
    "general": BuiltIn("_names:general", "never"),
}


def builder(name: str, what: str = "policy") -> Callable[..., Any]:
    if name not in POLICIES:
        raise unknown(what, name, [*POLICIES, "periodic:T"])
    module, attribute = POLICIES[name].entry_point.split(":")
    return getattr(import_module(f"stmpc_gym.policies.{module}"), attribute)


def report_seed(seed: object, episodes: int) -> int:
    return integer("seed", seed, 0, TUNING - episodes)


def chunks(seeds: range, size: int) -> list[range]:
    return [seeds[start : start + size] for start in range(0, len(seeds), size)]
