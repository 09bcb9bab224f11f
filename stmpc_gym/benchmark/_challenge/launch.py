"""Running an entry: plan its runs, spread them over the workers, and keep what is finished."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

from stmpc_gym._catalog.ids import IDS
from stmpc_gym._support.errors import InputError, counted, one_of, shown
from stmpc_gym._support.folders import exclusively, publish, settle
from stmpc_gym._support.progress import following, say, showing, stage, track
from stmpc_gym._support.storage import SCRATCH, require_free, versions, write_bytes
from stmpc_gym._support.tables import format_number
from stmpc_gym._support.threads import in_background
from stmpc_gym._support.types import StrPath
from stmpc_gym._support.values import flag
from stmpc_gym._support.workers import check_workers, run_jobs
from stmpc_gym.benchmark._challenge.baselines import baseline_costs
from stmpc_gym.benchmark._challenge.entry import Costs, Entry, contents_of, read_entry
from stmpc_gym.benchmark._challenge.referee import (
    EntryError,
    Finished,
    Job,
    OverBudgetError,
    decisions_under_way,
    referee,
)
from stmpc_gym.benchmark._challenge.rounds import ROUNDS, Plan, by_agent, plan_runs
from stmpc_gym.benchmark._challenge.source import read_source

_UNFINISHED = "unfinished.json"
_DRAFT = f"{SCRATCH}new-result"  # it holds the agents of the finished runs, until all are finished
_SHORT_RUN = 10_000  # steps, up to which a run needs no trial
_TRIAL = 5000  # the steps that a trial asks for
_LONGEST_TRIAL = 100_000  # the decisions that end it
_RESUME = "Add --resume (resume=True) to the same command to go on."


def challenge(
    entry: StrPath,
    out: StrPath | None = None,
    *,
    round: str = "unseen",
    steps: int | None = None,
    seeds: int | None = None,
    episodes: int | None = None,
    ids: Iterable[str] | None = None,
    tuning: bool = False,
    settings: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Entry:
    """Train and score an entry of the challenge. docs/challenge.md has the rules.

    A broken rule raises `InputError`, and an error in the entry's own code raises `EntryError`. The runs that
    have finished are kept in either case.

    Args:
        entry: A Python file with `TRACK` and `train(env_id, steps, seed)`.
        out: The folder for entry.json, the tables, the figure and the agents. By default runs/NAME, after the
            file.
        round: "unseen" trains an agent on each network. "zero-shot" trains one on `AnyNetwork-v1`, for all.
        steps: The decisions that each run may take, in place of the round's budgets. This and the next four
            give a result that is not standard.
        seeds: How many training seeds.
        episodes: Per id, to score each agent on.
        ids: Some of the round's ids, or their scenarios' names.
        tuning: Use the practice networks, with other training seeds and episodes than the standard ones.
        settings: Keyword arguments for `train`: numbers, text and lists of those. The result records them.
        jobs: How many runs to make at once; -1 is one per core.
        scheduler: The address of a Dask scheduler to spread them over.
        resume: Skip the runs that `out` already holds. More seeds and ids may be added.
        overwrite: Replace the result in `out`, once the new one is finished. With `resume`, go on with such a
            replacement.
        progress: Report progress on stderr.

    Returns:
        The result. It prints as a table.
    """
    check_workers(jobs, scheduler)
    source = read_source(Path(entry))
    name = Path(entry).stem
    folder = Path("runs", name).absolute() if out is None else Path(out).absolute()
    tuning = flag("tuning", tuning)
    settings = _checked_settings(settings or {})
    plans = plan_runs(ROUNDS[one_of("round", round, ROUNDS)], tuning, ids, steps, seeds, episodes)
    settle(folder)
    require_free([folder / file for file in Entry.files()], overwrite or resume)
    budget = max(plan.steps for plan in plans)
    empty = Entry(name, "", source.digest, budget, tuning, (), {}, {}, round, settings)

    with (
        showing(progress),
        tempfile.TemporaryDirectory(prefix="stmpc-gym-", ignore_cleanup_errors=True) as scratch,
    ):
        # A run may pass its budget by 5 %, to finish a rollout.
        work = [
            Job(source, settings, env_id, own, own[0].steps + own[0].steps // 20, Path(scratch))
            for env_id, own in by_agent(ROUNDS[round], plans)
        ]
        # Whatever is wrong with a long entry shows before a folder is made.
        if not _with_finished_runs(empty, folder, plans, resume, overwrite).runs:
            if resume:
                say(f"{folder} holds no finished run to go on from, so all are run.")
            if budget > _SHORT_RUN:
                _try_out(work)
        with exclusively(folder):
            # Another writer may have come meanwhile.
            result = _with_finished_runs(empty, folder, plans, resume, overwrite)
            if not (folder / _UNFINISHED).exists():
                _discard_unfinished(folder)
            result = _completed(result, folder, work, jobs, scheduler)
            _publish(result, folder)
    return result


def _checked_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    try:
        plain: dict[str, Any] = json.loads(json.dumps(dict(settings), allow_nan=False))
    except (TypeError, ValueError):
        raise InputError(
            f"settings is {shown(settings)}, but must map names to finite numbers, text and lists of those."
        ) from None
    return plain


def _with_finished_runs(
    empty: Entry, folder: Path, plans: Sequence[Plan], resume: bool, overwrite: bool
) -> Entry:
    """Add the runs in the folder that need not be made again."""
    if (folder / _UNFINISHED).exists():
        old = read_entry(folder / _UNFINISHED)  # a file of that name that is not ours is never replaced
    elif (folder / "entry.json").exists() and not overwrite:
        old = read_entry(folder / "entry.json")
    else:
        return empty
    if not resume and not overwrite:
        raise InputError(f"{folder} holds finished runs. {_RESUME} Or replace them with --overwrite.")
    if not resume:
        return empty
    if difference := _difference(old, empty, plans):
        raise InputError(
            f"the runs in {folder} are of {difference}. Go on as they began, choose another folder, or start "
            "anew with --overwrite alone."
        )
    return replace(empty, track=old.track, runs=old.runs, versions=old.versions)


def _difference(old: Entry, new: Entry, plans: Sequence[Plan]) -> str | None:
    """Say why stored runs cannot be part of the new result, if they cannot."""
    episodes = {plan.key: plan.episodes for plan in plans}
    release = old.versions.get("stmpc-gym")
    if old.digest != new.digest:
        return "the entry's file before it was changed"
    if old.round != new.round:
        return f"the {old.round} round"
    if old.settings != new.settings:
        return f"the settings {shown(old.settings)}"
    if not set(old.budgets) <= {plan.steps for plan in plans}:
        return " and ".join(counted(steps, "step") for steps in old.budgets)
    if old.tuning != new.tuning:
        return "the tuning seeds" if old.tuning else "the standard seeds"
    if any(run.key not in episodes for run in old.runs):
        return "ids or seeds that are now left out"
    if any(len(run.episode_costs) != episodes[run.key] for run in old.runs):
        return "another number of episodes"
    if release != versions()["stmpc-gym"]:
        return f"stmpc-gym {release}"
    return None


def _try_out(work: Sequence[Job]) -> None:
    """Make a short run on each of the first four ids, which brings most mistakes to light."""
    one_per_id = {job.env_id: job for job in work}
    for job in track(list(one_per_id.values())[:4], "trying the entry out"):
        try:
            plans = [plan._replace(steps=_TRIAL, episodes=2) for plan in job.plans[:4]]
            referee(job._replace(plans=plans, limit=_LONGEST_TRIAL))
        except OverBudgetError:
            say(f"a trial of {_TRIAL:,} steps took over {_LONGEST_TRIAL:,} decisions, so it was cut short.")
            return


def _completed(
    result: Entry, folder: Path, work: Sequence[Job], jobs: int | None, scheduler: str | None
) -> Entry:
    """Make the runs that are left, and score the baselines meanwhile."""
    stop = Event()
    episodes = {plan.id: plan.episode_seeds for job in work for plan in job.plans}
    wait_for_baselines = in_background(partial(_baselines, episodes, ROUNDS[result.round].baselines, stop))
    try:
        result = _trained(result, folder, work, jobs, scheduler)
        with stage("scoring the baselines"):
            return replace(result, baselines=wait_for_baselines())
    finally:
        stop.set()


def _baselines(episodes: dict[str, range], names: Sequence[str], stop: Event) -> dict[str, dict[str, Costs]]:
    costs: dict[str, dict[str, Costs]] = {env_id: {} for env_id in episodes}
    for env_id, seeds in episodes.items():
        for name in names:
            if not stop.is_set():
                costs[env_id][name] = baseline_costs(env_id, name, seeds)
    return costs


def _trained(
    result: Entry, folder: Path, work: Sequence[Job], jobs: int | None, scheduler: str | None
) -> Entry:
    done = {run.key for run in result.runs}
    left = [job._replace(plans=[plan for plan in job.plans if plan.key not in done]) for job in work]
    tasks = [partial(_attempt, job) for job in left if job.plans]
    total = sum(len(job.plans) for job in work)
    finished = 0  # of the tasks
    failures: list[str] = []

    def look() -> tuple[float, str]:
        share = finished + len(failures) + decisions_under_way(work[0].scratch)
        return share, f"training; {len(result.runs)} of {total} runs finished"

    try:
        with following(look, len(tasks)):
            for outcome in run_jobs(tasks, jobs, scheduler, ordered=False, prefer_threads=True):
                if isinstance(outcome, Finished):
                    result = _keep(outcome, result, folder)
                    finished += 1
                    continue
                failures.append(outcome)
                if not result.runs and work[0].steps <= _SHORT_RUN:  # the first run is then the trial
                    raise EntryError(outcome)
                say(f"{outcome}\nThe other runs go on.")
    except BrokenExecutor as error:
        failures.append(f"A worker process died: {error}")
    if failures:
        kept = f", and kept in {folder}. {_RESUME}" if result.runs else "."
        raise EntryError(
            f"{failures[0]}\nThere is no score without all runs. {len(result.runs)} of the {total} "
            f"runs are finished{kept}"
        )
    return result


def _attempt(job: Job) -> Finished | str:
    """Make one run. Returns the entry's traceback if it fails."""
    try:
        return referee(job)
    except EntryError as error:
        return str(error)


def _keep(finished: Finished, result: Entry, folder: Path) -> Entry:
    """Add an agent's runs to the result, and write both that agent and the result so far."""
    if not result.runs:  # only now is there something to take the place of the runs that are overwritten
        _discard_unfinished(folder)
    outcome = finished.outcome
    first = outcome.runs[0]
    network = "any" if ROUNDS[result.round].trains_on else IDS[first.id].scenario
    home = f"agents/{network}-{first.steps}-{first.seed}"
    files = {f"{home}/{name}": content for name, content in finished.agent.items()}
    for name, content in files.items():
        write_bytes(folder / _DRAFT / name, content)

    order = list(IDS)
    runs = [*result.runs, *(replace(run, files=tuple(sorted(files))) for run in outcome.runs)]
    runs.sort(key=lambda each: (each.steps, order.index(each.id), each.seed))
    result = replace(
        result, track=outcome.track, runs=tuple(runs), versions=result.versions | outcome.versions
    )
    write_bytes(folder / _UNFINISHED, result.to_json().encode())
    for run in outcome.runs:
        say(f"{run.id}, {counted(run.steps, 'step')}, seed {run.seed}: cost {format_number(run.cost)}")
    return result


def _discard_unfinished(folder: Path) -> None:
    """Delete the list of runs before their agents, so that it never names one that is gone."""
    (folder / _UNFINISHED).unlink(missing_ok=True)
    shutil.rmtree(folder / _DRAFT, ignore_errors=True)


def _publish(result: Entry, folder: Path) -> None:
    """Put the result in place. Of the old one, only the agents that its entry.json lists are deleted."""
    try:
        old_agents = {name for run in read_entry(folder / "entry.json").runs for name in run.files}
    except InputError:
        old_agents = set()
    kept = {name for run in result.runs for name in run.files}
    for name, content in contents_of(result).items():
        write_bytes(folder / _DRAFT / name, content)
    publish(folder / _DRAFT, [_UNFINISHED, *sorted(old_agents - kept)])
