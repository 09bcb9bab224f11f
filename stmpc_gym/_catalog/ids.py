"""The Gymnasium ids, and the task that each stands for. What an id means never changes."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import gymnasium as gym

from stmpc_gym._support.errors import InputError, one_of

S = TypeVar("S")
T = TypeVar("T")


@dataclass(frozen=True)
class Task(Generic[S]):
    """A scenario, with whatever its id adds. An id is resolved into this once, and the task is passed on."""

    scenario: S  # its name in this table; the `Scenario` itself after `load_task`
    control: str | None = None  # the gains for the policies that name none
    action: str = "wait"
    episodes: range | None = None  # the seeds of its standard episodes
    version: int = 0  # of the environment

    def on(self, scenario: T) -> "Task[T]":
        """Make the same task with its scenario loaded, or with a variant of it."""
        return Task(scenario, self.control, self.action, self.episodes, self.version)

    def env_arguments(self) -> dict[str, Any]:
        """List the arguments of the environment that differ from its defaults."""
        arguments: dict[str, Any] = {"scenario": self.scenario}
        if self.version:
            arguments["version"] = self.version
        if self.control:
            arguments["control"] = self.control
        if self.action != "wait":
            arguments["action"] = self.action
        return arguments


def periodic_name(periods: Sequence[int]) -> str:
    """Name the gains that have these terminal periods, one per loop."""
    distinct = periods if len(set(periods)) > 1 else periods[:1]
    return "periodic:" + ",".join(map(str, distinct))


def _episodes(million: int, count: int) -> range:
    """Each task has a million seeds to itself, so that the tasks' errors are independent."""
    return range(million * 10**6, million * 10**6 + count)


TASKS: dict[str, Task[str]] = {
    "stmpc/Integrator-v1": Task("integrator", episodes=_episodes(0, 4000), version=1),
    "stmpc/TwoLoop-v1": Task("two-loop", episodes=_episodes(1, 4000), version=1),
    "stmpc/Congested-v1": Task("congested", episodes=_episodes(2, 1000), version=1),
    "stmpc/Lossy-v1": Task("lossy", episodes=_episodes(3, 2000), version=1),
    "stmpc/Factory-v1": Task("factory", episodes=_episodes(4, 100), version=1),
    "stmpc/Gusty-v1": Task("gusty", episodes=_episodes(5, 500), version=1),
    "stmpc/Balance-v1": Task("balance", episodes=_episodes(6, 500), version=1),
    "stmpc/SwingUp-v1": Task("swing-up", action="box", episodes=_episodes(7, 1000), version=1),
    "stmpc/Hopping-v1": Task("hopping", episodes=_episodes(8, 500), version=1),
    "stmpc/Fragile-v1": Task("fragile", episodes=_episodes(9, 1000), version=1),
}
SUITE = dict(list(TASKS.items())[:7])


def _under_gains(env_id: str, periods: Sequence[int]) -> Task[str]:
    return replace(TASKS[env_id], control=periodic_name(periods))


CHALLENGE = {  # the gains are those that `learned` has on each task
    "stmpc/ChallengeGusty-v1": _under_gains("stmpc/Gusty-v1", (5,)),
    "stmpc/ChallengeBalance-v1": _under_gains("stmpc/Balance-v1", (7, 7, 7, 8, 9, 10, 10, 10)),
    "stmpc/ChallengeHopping-v1": _under_gains("stmpc/Hopping-v1", (5, 7, 7, 5, 13, 16, 15, 12)),
    "stmpc/ChallengeFragile-v1": _under_gains("stmpc/Fragile-v1", (6, 6, 8, 8, 6, 5)),
}

# The unseen round's networks, by name. baselines/freeze.py has drawn them.
FROZEN = json.loads(Path(__file__).with_name("unseen.json").read_bytes())["networks"]


def _frozen_tasks(group: str, first_million: int) -> dict[str, Task[str]]:
    tasks = {}
    for number, name in enumerate(name for name in FROZEN if name.startswith(group)):
        gains = periodic_name(FROZEN[name]["gains"])
        episodes = _episodes(first_million + number, 200)
        tasks[f"stmpc/{group.title()}{number:02}-v1"] = Task(name, gains, episodes=episodes, version=1)
    return tasks


UNSEEN = _frozen_tasks("unseen", 10)
PRACTICE = _frozen_tasks("practice", 30)

IDS: dict[str, Task[str]] = {
    "stmpc/Integrator-v0": Task("integrator"),
    "stmpc/TwoLoop-v0": Task("two-loop"),
    "stmpc/Congested-v0": Task("congested"),
    "stmpc/Lossy-v0": Task("lossy"),
    "stmpc/Factory-v0": Task("factory"),
    "stmpc/Network-v0": Task("two-loop"),
    **CHALLENGE,
    **TASKS,
    **UNSEEN,
    **PRACTICE,
    "stmpc/Network-v1": Task("two-loop", version=1),
}


POLLING = "stmpc/Polling-v1"  # it stands for no task, and takes any scenario


def is_id(source: object) -> bool:
    """Whether this is written as one of our ids, known or not."""
    return isinstance(source, str) and bool(re.fullmatch(r"(stmpc_gym:)?stmpc/\w+-v\d+", source))


def task_of(source: Any) -> Task[Any]:
    """Resolve an id. A task stays as it is, and any other scenario becomes a task that adds nothing."""
    if isinstance(source, Task):
        return source
    if is_id(source):
        if source.endswith(POLLING):
            raise InputError(
                f"{POLLING} takes any scenario, and stands for none. Name the scenario here. "
                'Policies such as "polled", and agents of that environment, then run without booking.'
            )
        return IDS[one_of("id", source.removeprefix("stmpc_gym:"), IDS)]
    return Task(source)


def latest_task_of(source: Any) -> Task[Any]:
    """Resolve an id, or a scenario as its -v1 id would. For the interfaces that have no id of their own."""
    if is_id(source):
        return task_of(source)
    by_name = {task.scenario: task for task in TASKS.values()}
    return by_name[source] if isinstance(source, str) and source in by_name else Task(source, version=1)


def register() -> None:
    """Register every id. None has `max_episode_steps`: an episode's length is counted in slots."""
    for env_id, task in IDS.items():
        gym.register(
            env_id,
            entry_point="stmpc_gym.envs:NetworkEnv",
            vector_entry_point="stmpc_gym.envs:NetworkVectorEnv",
            kwargs=task.env_arguments(),
        )
    gym.register(
        POLLING,
        entry_point="stmpc_gym.polling:PollingEnv",
        vector_entry_point="stmpc_gym.polling:PollingVectorEnv",
        kwargs={"scenario": "two-loop"},
    )
