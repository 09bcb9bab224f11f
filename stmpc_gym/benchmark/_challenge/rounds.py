"""The rounds, and the runs that each asks of an entry."""

from collections.abc import Iterable
from typing import NamedTuple

from stmpc_gym._catalog.ids import ANY_NETWORK, PRACTICE, TASKS, UNSEEN, Task, chosen_ids
from stmpc_gym._support.values import integer
from stmpc_gym.benchmark._scoreboard import Errors

TRACKS = ("model-free", "model-aided")
_MOST_SEEDS = 50  # per id, so that each has two million to itself, and all stay below 2 ** 31
_TUNING = 5 * 10**8  # is added to the seeds of both the training and the episodes


class Round(NamedTuple):
    tasks: dict[str, Task[str]]
    tuning_tasks: dict[str, Task[str]]
    budgets: tuple[int, ...]  # the decisions that a run may take
    seeds: int  # runs per id and budget
    baselines: tuple[str, ...]  # costs are divided by those of the first
    errors: Errors
    trains_on: str | None = None  # the id on which one agent learns for all tasks; or else each has its own

    def tasks_for(self, tuning: bool) -> dict[str, Task[str]]:
        return self.tuning_tasks if tuning else self.tasks


ROUNDS = {
    "unseen": Round(
        tasks=UNSEEN,
        tuning_tasks=PRACTICE,
        budgets=(10_000, 100_000),
        seeds=1,
        baselines=("periodic", "reactive", "adaptive"),
        errors="sample",
    ),
    "zero-shot": Round(
        tasks=UNSEEN,
        tuning_tasks=PRACTICE,
        budgets=(5_000_000,),
        seeds=3,
        baselines=("periodic", "reactive", "adaptive", "sample-rule"),
        errors="sample",
        trains_on=ANY_NETWORK,
    ),
}
_KNOWN = {env_id: TASKS[env_id] for env_id in chosen_ids(TASKS, ["gusty", "balance", "hopping", "fragile"])}
# The rounds of stored results. "known" can no longer be run.
STORED_ROUNDS = ROUNDS | {
    "known": Round(
        tasks=_KNOWN,
        tuning_tasks=_KNOWN,
        budgets=(1_000_000,),
        seeds=5,
        baselines=("best-periodic", "mpc", "noise-aware", "lookahead", "reactive", "adaptive"),
        errors="independent",
    ),
}


class Plan(NamedTuple):
    """One run that is to be made: an agent's score on one id."""

    id: str
    steps: int
    seed: int
    first_episode: int
    episodes: int

    @property
    def key(self) -> tuple[str, int, int]:
        return self.id, self.steps, self.seed

    @property
    def episode_seeds(self) -> range:
        return range(self.first_episode, self.first_episode + self.episodes)


def plan_runs(
    rules: Round,
    tuning: bool = False,
    ids: Iterable[str] | None = None,
    steps: int | None = None,
    seeds: int | None = None,
    episodes: int | None = None,
) -> list[Plan]:
    """List the runs. None stands for the round's own. The ids take turns, so estimates are soon right."""
    tasks = rules.tasks_for(tuning)
    chosen = chosen_ids(tasks, ids)
    budgets = rules.budgets if steps is None else [integer("steps", steps, 1, 10**12)]
    seeds = rules.seeds if seeds is None else integer("seeds", seeds, 1, _MOST_SEEDS)
    if episodes is not None:
        episodes = integer("episodes", episodes, 2, 10**6)
    shift = _TUNING if tuning else 0

    plans = []
    for budget in budgets:
        for number in range(seeds):
            for place, (env_id, task) in enumerate(tasks.items()):
                assert task.episodes is not None
                # Four ids fill the range. Two networks that share a seed have nothing else in common.
                block = 0 if rules.trains_on else place % 4
                seed = 10**9 + 2 * 10**6 * (_MOST_SEEDS * block + number) + shift
                if env_id in chosen:
                    count = episodes or len(task.episodes)
                    plans.append(Plan(env_id, budget, seed, task.episodes.start + shift, count))
    return plans


def by_agent(rules: Round, plans: Iterable[Plan]) -> list[tuple[str, list[Plan]]]:
    """Group the runs that one training serves, each group with the id that it trains on."""
    groups: dict[tuple[str, int, int], list[Plan]] = {}
    for plan in plans:
        groups.setdefault((rules.trains_on or plan.id, plan.steps, plan.seed), []).append(plan)
    return [(env_id, own) for (env_id, _, _), own in groups.items()]
