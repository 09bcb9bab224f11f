"""The Gymnasium ids, and the task that each stands for. What an id means never changes."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Any, Generic, TypeVar

import gymnasium as gym

from stmpc_gym._support.errors import InputError, one_of

S = TypeVar("S")
T = TypeVar("T")


class IdGains(StrEnum):
    """Gains that an id brings. Their type tells them from the same name in a user's own `control=`."""

    PAPER = "mpc"


@dataclass(frozen=True)
class Task(Generic[S]):
    """A scenario, with whatever its id adds. An id is resolved into this once, and the task is passed on."""

    scenario: S  # its name in this table; the `Scenario` itself after `load_task`
    control: IdGains | None = None  # in place of the scenario's gains
    action: str = "wait"
    episodes: range | None = None  # the seeds of its standard episodes

    def on(self, scenario: T) -> "Task[T]":
        """Make the same task with its scenario loaded, or with a variant of it."""
        return Task(scenario, self.control, self.action, self.episodes)

    def env_arguments(self) -> dict[str, Any]:
        """List the arguments of the environment that differ from its defaults."""
        arguments: dict[str, Any] = {"scenario": self.scenario}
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
    "stmpc/Integrator-v2": Task("integrator", episodes=_episodes(0, 4000)),
    "stmpc/TwoLoop-v2": Task("two-loop", episodes=_episodes(1, 4000)),
    "stmpc/Congested-v2": Task("congested", episodes=_episodes(2, 1000)),
    "stmpc/Lossy-v2": Task("lossy", episodes=_episodes(3, 2000)),
    "stmpc/Factory-v2": Task("factory", episodes=_episodes(4, 100)),
    "stmpc/Gusty-v2": Task("gusty", episodes=_episodes(5, 500)),
    "stmpc/Balance-v2": Task("balance", episodes=_episodes(6, 500)),
    "stmpc/SwingUp-v2": Task("swing-up", action="box", episodes=_episodes(7, 1000)),
    "stmpc/Hopping-v2": Task("hopping", episodes=_episodes(8, 500)),
    "stmpc/Fragile-v2": Task("fragile", episodes=_episodes(9, 1000)),
    "stmpc/Tracking-v1": Task("tracking", episodes=_episodes(50, 500)),
}
SUITE = dict(list(TASKS.items())[:7])


# The unseen round's networks, by name. baselines/freeze.py has drawn them.
FROZEN = json.loads(Path(__file__).with_name("unseen.json").read_bytes())["networks"]


def _frozen_tasks(group: str, first_million: int) -> dict[str, Task[str]]:
    names = [name for name in FROZEN if name.startswith(group)]
    return {
        f"stmpc/{group.title()}{number:02}-v1": Task(name, episodes=_episodes(first_million + number, 200))
        for number, name in enumerate(names)
    }


UNSEEN = _frozen_tasks("unseen", 10)
PRACTICE = _frozen_tasks("practice", 30)

NETWORK = "stmpc/Network-v2"  # these two stand for no task, and take any scenario
POLLING = "stmpc/Polling-v2"
ANY_NETWORK = "stmpc/AnyNetwork-v1"


def _with_the_papers(tasks: dict[str, Task[str]]) -> dict[str, Task[str]]:
    """Add the -v1 of each -v2, which is the same under the paper's gains."""
    papers = {
        name.replace("-v2", "-v1"): replace(task, control=IdGains.PAPER) for name, task in tasks.items()
    }
    return papers | tasks


IDS = _with_the_papers(TASKS | {NETWORK: Task("two-loop")}) | UNSEEN | PRACTICE
POLLING_IDS = _with_the_papers({POLLING: Task("two-loop")})


def is_id(source: object) -> bool:
    """Whether this is written as one of our ids, known or not."""
    return isinstance(source, str) and bool(re.fullmatch(r"(stmpc_gym:)?stmpc/\w+-v\d+", source))


def task_of(source: Any) -> Task[Any]:
    """Resolve an id. A task stays as it is, and any other scenario becomes a task that adds nothing."""
    if isinstance(source, Task):
        return source
    if is_id(source):
        env_id = source.removeprefix("stmpc_gym:")
        if env_id == ANY_NETWORK:
            raise InputError(
                f"{env_id} has many networks, and stands for no single one. Name a scenario here."
            )
        if env_id in POLLING_IDS:
            raise InputError(
                f"{env_id} takes any scenario, and stands for none. Name the scenario here. "
                'Policies such as "polled", and agents of that environment, then run without booking.'
            )
        return IDS[one_of("id", env_id, IDS)]
    return Task(source)


def latest_task_of(source: Any) -> Task[Any]:
    """Resolve an id, or a task's name as its newest id. For the interfaces that have no id of their own."""
    by_name = {task.scenario: task for task in TASKS.values()}
    return by_name[source] if isinstance(source, str) and source in by_name else task_of(source)


def chosen_ids(tasks: Mapping[str, Task[str]], asked: Iterable[str] | None) -> list[str]:
    """Pick the ids that are asked for, also by their scenarios' names, in the order of `tasks`."""
    if asked is None:
        return list(tasks)
    known = {task.scenario: env_id for env_id, task in tasks.items()} | {env_id: env_id for env_id in tasks}
    chosen = set()
    for name in [asked] if isinstance(asked, str) else asked:
        short = str(name).removeprefix("stmpc_gym:")
        chosen.add(f"stmpc/{short}" if f"stmpc/{short}" in tasks else known[one_of("id", short, known)])
    if not chosen:
        raise InputError("ids is empty. Leave it out for all.")
    return [env_id for env_id in tasks if env_id in chosen]


def register() -> None:
    """Register every id. None has `max_episode_steps`: an episode's length is counted in slots."""
    for env_id, task in IDS.items():
        gym.register(
            env_id,
            entry_point="stmpc_gym.envs:NetworkEnv",
            vector_entry_point="stmpc_gym.envs:NetworkVectorEnv",
            kwargs=task.env_arguments(),
        )
    for env_id, task in POLLING_IDS.items():
        gym.register(
            env_id,
            entry_point="stmpc_gym.polling:PollingEnv",
            vector_entry_point="stmpc_gym.polling:PollingVectorEnv",
            kwargs=task.env_arguments(),
        )
    gym.register(
        ANY_NETWORK,
        entry_point="stmpc_gym.envs:AnyNetworkEnv",
        vector_entry_point="stmpc_gym.envs:AnyNetworkVectorEnv",
    )
