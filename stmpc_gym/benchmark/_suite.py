"""One score: policies on seven ids."""

from collections.abc import Iterable, Mapping
from os import PathLike, fspath
from typing import Any

from stmpc_gym._catalog.ids import SUITE, Task, task_of
from stmpc_gym._catalog.policies import NAMED
from stmpc_gym._support.errors import InputError, one_of, warn, within
from stmpc_gym._support.progress import showing, track
from stmpc_gym._support.values import text
from stmpc_gym.benchmark._compare import compare
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._suite_result import Suite, Suites
from stmpc_gym.policies import is_stored
from stmpc_gym.scenario import BUILTIN_SCENARIOS

_SCENARIOS = [task.scenario for task in SUITE.values()]


def suite(
    policy: Any,
    *,
    episodes: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    ids: Iterable[str] | None = None,
    control: Any = None,
    shield: bool | None = None,
) -> Any:
    """Score one policy or several as the leaderboard does: on seven ids, with fixed seeds.

    Args:
        policy: A name; a class, which is built for each scenario; a path, in which {scenario} stands for each
            scenario's name; or a mapping from those names to anything that `compare` takes. For several
            policies, give a list of names, or a mapping from the rows' names to any of the above. A list of
            trained agents stands for the training seeds of one.
        episodes: Per id, for a quick look. Only the default gives the standard score.
        jobs: The number of worker processes; -1 is one per core. By default the built-in policies use a
            thread per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Show a progress bar on a terminal.
        ids: Some of the ids, or their scenarios' names, to run with their standard seeds. By default all.
        control: As in `compare`.
        shield: As in `compare`.

    Returns:
        Each id's cost over that of `best-periodic`, and their geometric mean: a `Suite` for one policy, and
        `Suites` for several.
    """
    tasks = _tasks(ids)
    names = [task.scenario for task in tasks.values()]
    rows = {label: _by_scenario(each, names) for label, each in _rows(policy).items()}
    results: dict[str, dict[str, Result]] = {label: {} for label in rows}  # by row and id
    periodic = {}
    with showing(progress):
        for env_id, task in track(tasks.items(), "running the suite"):
            assert task.episodes is not None
            count = len(task.episodes) if episodes is None else episodes
            same: dict[str, Any] = {
                "episodes": count,
                "seed": task.episodes.start,
                "jobs": jobs,
                "scheduler": scheduler,
            }
            policies = {label: by_scenario[task.scenario] for label, by_scenario in rows.items()}
            with within(env_id):
                report = compare(task, policies, control=control, shield=shield, **same)
                (periodic[env_id],) = compare(task, "best-periodic", **same).results
            for label, result in zip(rows, report.results, strict=True):
                results[label][env_id] = result

    def scored_against(reference: dict[str, Result], label: str) -> Suite:
        return Suite.of(label, {env_id: (results[label][env_id], reference[env_id]) for env_id in tasks})

    suites = tuple(scored_against(periodic, label) for label in rows)
    if len(suites) == 1:
        return suites[0]
    best = min(suites, key=lambda each: each.score).policy
    return Suites(
        suites, best, tuple(scored_against(results[best], label) for label in rows if label != best)
    )


def _tasks(ids: Iterable[str] | None) -> dict[str, Task[str]]:
    """Pick the tasks that are asked for, in the suite's order."""
    if ids is None:
        return SUITE
    names = set()
    for asked in [ids] if isinstance(ids, str) else ids:
        task = SUITE.get(f"stmpc/{asked}") or task_of(asked)
        # An id that brings its own gains is not the suite's, though its scenario may be.
        names.add(one_of("id", asked if task.control else task.scenario, _SCENARIOS))
    if not names:
        raise InputError("ids is empty. Leave it out for all.")
    return {env_id: task for env_id, task in SUITE.items() if task.scenario in names}


def _rows(given: Any) -> dict[str, Any]:
    """Tell several policies from one that has several parts, and name each."""
    if isinstance(given, Mapping | list | tuple) and not given:
        raise InputError("there is no policy to score.")
    if isinstance(given, str | PathLike):
        return {fspath(given): given}
    if isinstance(given, Mapping):
        is_by_scenario = any(task_of(key).scenario in BUILTIN_SCENARIOS for key in given)
        if not is_by_scenario:
            return {text("a policy's name", label): each for label, each in given.items()}
    if isinstance(given, list | tuple) and all(isinstance(each, str | PathLike) for each in given):
        are_training_seeds = all(name not in NAMED and is_stored(name) for name in map(fspath, given))
        if not are_training_seeds:
            return {fspath(name): name for name in given}
    return {getattr(given, "__name__", "policy"): given}


def _by_scenario(policy: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(policy, Mapping):
        policy = dict.fromkeys(names, policy)
    policy = {task_of(key).scenario: each for key, each in policy.items()}
    if missing := [name for name in names if name not in policy]:
        raise InputError(f"there is no policy for {', '.join(missing)}.")
    if unused := [str(name) for name in policy if name not in _SCENARIOS]:
        warn(f"the suite has no scenario {', '.join(unused)}, so no such policy is run.")
    return {name: _filled(policy[name], name) for name in names}


def _filled(policy: Any, name: str) -> Any:
    """Put the scenario's name into any path that has {scenario}."""
    if isinstance(policy, list | tuple):
        return [_filled(each, name) for each in policy]
    return fspath(policy).replace("{scenario}", name) if isinstance(policy, str | PathLike) else policy
