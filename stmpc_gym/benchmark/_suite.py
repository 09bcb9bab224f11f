"""One score: policies on seven ids."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from os import PathLike, fspath
from typing import Any

from stmpc_gym._catalog.ids import SUITE, chosen_ids, task_of
from stmpc_gym._catalog.policies import NAMED
from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.progress import showing, track
from stmpc_gym._support.values import text
from stmpc_gym._support.workers import check_workers
from stmpc_gym.benchmark._compare import episode_seeds, results_of
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._suite_result import Suites
from stmpc_gym.policies import Overrides, is_stored
from stmpc_gym.scenario import BUILTIN_SCENARIOS, Scenario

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
    check_workers(jobs, scheduler)
    tasks = {env_id: SUITE[env_id] for env_id in chosen_ids(SUITE, ids)}
    names = [task.scenario for task in tasks.values()]
    rows = {label: _by_scenario(each, names) for label, each in _rows(policy).items()}
    results: dict[str, dict[str, Result]] = {label: {} for label in rows}  # by row and id
    periodic: dict[str, Result] = {}
    with showing(progress):
        for env_id, task in track(tasks.items(), "running the suite"):
            assert task.episodes is not None
            scenario = Scenario.load(task)
            count = len(task.episodes) if episodes is None else episodes
            seeds = episode_seeds(scenario, count, task.episodes.start)
            run = partial(results_of, scenario, seeds=seeds, jobs=jobs, scheduler=scheduler)
            policies = {label: by_scenario[task.scenario] for label, by_scenario in rows.items()}
            with within(env_id):
                found = run(policies, overrides=Overrides.of(scenario, control, shield))
                (periodic[env_id],) = run({"best-periodic": "best-periodic"})
            for label, result in zip(rows, found, strict=True):
                results[label][env_id] = result

    suites = Suites.of(results, periodic)
    return suites if len(rows) > 1 else suites.results[0]


def _rows(given: Any) -> dict[str, Any]:
    """Tell several policies from one that has several parts, and name each."""
    if isinstance(given, Mapping | list | tuple) and not given:
        raise InputError("there is no policy to score.")
    if isinstance(given, str | PathLike):
        return {fspath(given): given}
    if isinstance(given, Mapping) and not _is_by_scenario(given):
        return {text("a policy's name", label): each for label, each in given.items()}
    if isinstance(given, list | tuple) and _are_names_of_policies(given):
        return {fspath(name): name for name in given}
    return {getattr(given, "__name__", "policy"): given}


def _is_by_scenario(policies: Mapping[str, Any]) -> bool:
    return any(task_of(key).scenario in BUILTIN_SCENARIOS for key in policies)


def _are_names_of_policies(entries: Sequence[Any]) -> bool:
    """Objects, or paths alone, stand for the training seeds of one agent."""
    if not all(isinstance(each, str | PathLike) for each in entries):
        return False
    return any(name in NAMED or not is_stored(name) for name in map(fspath, entries))


def _by_scenario(policy: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(policy, Mapping):
        policy = dict.fromkeys(names, policy)
    policy = {task_of(key).scenario: each for key, each in policy.items()}
    if missing := [name for name in names if name not in policy]:
        raise InputError(f"there is no policy for {', '.join(missing)}.")
    if unused := [str(name) for name in policy if name not in _SCENARIOS]:
        raise InputError(f"the suite has no scenario {', '.join(unused)}. Leave that policy out.")
    return {name: _filled(policy[name], name) for name in names}


def _filled(policy: Any, name: str) -> Any:
    """Put the scenario's name into any path that has {scenario}."""
    if isinstance(policy, list | tuple):
        return [_filled(each, name) for each in policy]
    return fspath(policy).replace("{scenario}", name) if isinstance(policy, str | PathLike) else policy
