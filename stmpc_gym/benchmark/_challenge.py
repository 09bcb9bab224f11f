"""Running an entry of the challenge: train it on each id and seed, score it, and keep what is finished."""

import hashlib
import linecache
import re
import sys
import time
import traceback
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import packages_distributions
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

from stmpc_gym._catalog.ids import CHALLENGE, SEEDS, STEPS
from stmpc_gym._support import referee
from stmpc_gym._support.errors import InputError, counted, one_of, shown, warn, within
from stmpc_gym._support.folders import exclusively, replace_files
from stmpc_gym._support.progress import following, say, showing, stage, track
from stmpc_gym._support.referee import Foul, OverBudget, Rules
from stmpc_gym._support.storage import (
    require_file,
    require_free,
    versions,
    write_bytes,
)
from stmpc_gym._support.tables import format_number
from stmpc_gym._support.types import StrPath
from stmpc_gym._support.values import flag, integer
from stmpc_gym._support.workers import check_workers, run_jobs
from stmpc_gym.benchmark._entry import BASELINES, Costs, Entry, Run, read_entry
from stmpc_gym.benchmark._running import contender, contenders, evaluate
from stmpc_gym.scenario import Scenario, load_task, remembered
from stmpc_gym.simulation import Totals

_UNFINISHED = "unfinished.json"
_TRIAL, _LONGEST_TRIAL = 5000, 100_000  # the steps that a trial asks for, and the decisions that end it
_MOST_SEEDS = 50  # per id, so that each has two million to itself, and all stay below 2 ** 31
_TUNING = 5 * 10**8  # is added to the seeds of both the training and the episodes
_RESUME = "Add --resume (resume=True) to the same command to go on."


class EntryError(Exception):
    """An entry's own code has failed. The message holds its traceback."""


class Job(NamedTuple):
    """One run."""

    path: str
    source: bytes  # workers need not see the file, and it may be edited meanwhile
    track: str
    id: str
    seed: int
    steps: int
    most: int  # decisions
    episodes: range
    board: Path


def challenge(
    entry: StrPath,
    out: StrPath | None = None,
    *,
    steps: int = STEPS,
    seeds: int = SEEDS,
    episodes: int | None = None,
    ids: Iterable[str] | None = None,
    tuning: bool = False,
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
        out: The folder for entry.json, the tables and the figure. By default runs/NAME, after the file.
        steps: The decisions that each run may take. This and the next four give a result that is not standard
            unless they keep their defaults.
        seeds: How many training seeds.
        episodes: Per id, to score each agent on.
        ids: Some of the four ids, or their scenarios' names.
        tuning: Use other training seeds and other episodes than the standard ones.
        jobs: The number of processes to spread the runs over; -1 is one per core.
        scheduler: The address of a Dask scheduler to spread them over.
        resume: Skip the runs that `out` already holds. More seeds and ids may be added.
        overwrite: Replace the result in `out`, once the new one is finished. With `resume`, go on with such a
            replacement.
        progress: Report progress on stderr.

    Returns:
        The result. It prints as a table.
    """
    check_workers(jobs, scheduler)
    path, folder = Path(entry), Path("runs", Path(entry).stem) if out is None else Path(out)
    with within(str(path)):
        require_file(path, 2**24)
    source, steps = path.read_bytes().replace(b"\r\n", b"\n"), integer("steps", steps, 1, 10**12)
    plan = _plan(ids, integer("seeds", seeds, 1, _MOST_SEEDS), episodes, flag("tuning", tuning))
    require_free([folder / name for name in Entry.files()], overwrite or resume)
    with showing(progress):
        with stage("reading the entry"), _blamed(str(path), str(path)), _module(str(path), source) as module:
            its_track = _track_of(module)
        result = Entry(path.stem, its_track, hashlib.sha256(source).hexdigest(), steps, tuning, (), {}, {})
        most, board = steps + steps // 20, referee.own_board()
        work = [Job(str(path), source, its_track, i, seed, steps, most, own, board) for i, seed, own in plan]
        # Whatever is wrong shows before a folder is made.
        if not _finished(folder, result, work, resume, overwrite).runs:
            if resume:
                warn(f"{folder} holds no finished run to go on from, so all are run.")
            if steps > _TRIAL:
                _try_out(work)
        with exclusively(folder):
            result = _finished(folder, result, work, resume, overwrite)  # another writer may have come first
            result = _trained(folder, result, work, jobs, scheduler)
            scored_on = {job.id: job.episodes for job in work}
            pairs = [(env_id, name) for env_id in scored_on for name in BASELINES]
            baselines: dict[str, dict[str, Costs]] = {env_id: {} for env_id in scored_on}
            for env_id, name in track(pairs, "scoring the baselines"):
                baselines[env_id][name] = _baseline(CHALLENGE[env_id].scenario, name, scored_on[env_id])
            result = replace(result, baselines=baselines)
            replace_files(folder, _contents(result), [_UNFINISHED])
    return result


def _plan(ids: Any, seeds: int, episodes: int | None, tuning: bool) -> list[tuple[str, int, range]]:
    """Each run's id, training seed and episodes. The ids take turns, so that the estimate is soon right."""
    known = {env_id: env_id for env_id in CHALLENGE} | {task.scenario: i for i, task in CHALLENGE.items()}
    asked = CHALLENGE if ids is None else [ids] if isinstance(ids, str) else ids
    if not (chosen := {known[one_of("id", each, known)] for each in asked}):
        raise InputError("ids is empty. Leave it out for all.")
    count, plan = episodes is not None and integer("episodes", episodes, 2, 10**6), []
    for number in range(seeds):
        for place, (env_id, task) in enumerate(CHALLENGE.items()):
            seed = 10**9 + 2 * 10**6 * (_MOST_SEEDS * place + number) + _TUNING * tuning
            assert task.episodes
            first = task.episodes.start + _TUNING * tuning
            plan += [(env_id, seed, range(first, first + (count or len(task.episodes))))] * (env_id in chosen)
    return plan


def _finished(folder: Path, result: Entry, work: Sequence[Job], resume: bool, overwrite: bool) -> Entry:
    """The result, with the runs that need not be done again."""
    stored = [folder / name for name in (_UNFINISHED, "entry.json")[: 1 if overwrite else 2]]
    if not (path := next(filter(Path.exists, stored), None)):
        return result
    if not resume:
        if not overwrite:
            raise InputError(f"{folder} holds finished runs. {_RESUME} Or replace them with --overwrite.")
        return result
    old, wanted = read_entry(path), {(job.id, job.seed): len(job.episodes) for job in work}
    lengths = [(wanted.get((run.id, run.seed)), len(run.episode_costs)) for run in old.runs]
    release = old.versions.get("stmpc-gym")
    differences = {
        "the entry's file before it was changed": old.digest != result.digest,
        counted(old.steps, "step"): old.steps != result.steps,
        f"the {'tuning' if old.tuning else 'standard'} seeds": old.tuning != result.tuning,
        "ids or seeds that are now left out": any(now is None for now, _ in lengths),
        "another number of episodes": any(now != then for now, then in lengths),
        f"stmpc-gym {release}": release != versions()["stmpc-gym"],
    }
    if what := next(filter(differences.get, differences), None):
        raise InputError(
            f"the runs in {folder} are of {what}. Go on as they began, choose another folder, or start anew "
            "with --overwrite alone."
        )
    return replace(result, runs=old.runs, versions=old.versions)


def _try_out(work: Sequence[Job]) -> None:
    """A short run on each id brings most mistakes to light."""
    for job in track({job.id: job for job in work}.values(), "trying the entry out"):
        try:
            _run(job._replace(steps=_TRIAL, most=_LONGEST_TRIAL, episodes=job.episodes[:2]))
        except OverBudget:
            warn(f"a trial of {_TRIAL:,} steps took over {_LONGEST_TRIAL:,} decisions, so it was cut short.")
            return


def _trained(
    folder: Path, result: Entry, work: Sequence[Job], jobs: int | None, scheduler: str | None
) -> Entry:
    done, failures = {(run.id, run.seed) for run in result.runs}, []
    tasks, ended = [partial(_attempt, job) for job in work if (job.id, job.seed) not in done], 0

    def share() -> tuple[float, str]:
        under_way = referee.counted(referee.own_board()) / result.steps
        return ended + under_way, f"training; {len(result.runs)} of {len(work)} runs finished"

    try:
        with following(share, len(tasks)):
            for outcome in run_jobs(tasks, jobs, scheduler, ordered=False):
                ended += 1
                if isinstance(outcome, str):
                    if result.steps <= _TRIAL:
                        raise EntryError(outcome)
                    failures.append(outcome)
                    say(f"{outcome}\nThe other runs go on.")
                    continue
                run, used = outcome
                runs = tuple(sorted((*result.runs, run), key=lambda run: run.seed))
                result = replace(result, runs=runs, versions=result.versions | used)
                write_bytes(folder / _UNFINISHED, result.to_json().encode())
                say(f"{run.id}, seed {run.seed}: cost {format_number(run.cost)}")
    except BrokenExecutor as error:
        failures.append(f"A worker process died: {error}")
    if failures:
        kept = f", and kept in {folder}. {_RESUME}" if result.runs else "."
        raise EntryError(f"{failures[0]}\n{len(result.runs)} of the {len(work)} runs are finished{kept}")
    return result


def _attempt(job: Job) -> tuple[Run, dict[str, str]] | str:
    try:
        return _run(job)
    except EntryError as error:
        return str(error)


def _run(job: Job) -> tuple[Run, dict[str, str]]:
    """Also the versions of what it has used."""
    place, rules = f"{job.path} on {job.id}, seed {job.seed}", Rules(job.id, job.track, job.most)
    with referee.turn(), _blamed(job.path, place), ExitStack() as loaded:
        with _watched(rules, job) as watching:
            module, start = loaded.enter_context(_module(job.path, job.source)), time.monotonic()
            policy = module.train(job.id, job.steps, job.seed)
            effort = referee.counted(watching.folder), round(time.monotonic() - start, 1)
        with _watched(rules._replace(most=None), job):
            gains, totals = _scored(policy, job)
    costs, diverged = _rounded(totals), float(totals.diverged.mean())
    run = Run(job.id, job.seed, *effort, gains, diverged, sum(costs) / len(costs), costs)
    return run, _versions(job.source)


def _scored(policy: Any, job: Job) -> tuple[str, Totals]:
    """The name of its gains, and its episodes."""
    if policy is None:
        raise Foul("train returned nothing, but must return the policy.")
    agent, *others = contenders(Path(job.path).stem, policy, load_task(job.id))
    if others:
        raise Foul(f"train returned {1 + len(others)} policies, but must return one.")
    (totals,) = evaluate([agent], job.episodes, None, None)
    return "own inputs" if totals.chose_inputs.any() else agent.evaluator.simulator.control.name, totals


@contextmanager
def _watched(rules: Rules, job: Job) -> Iterator[referee.Referee]:
    try:
        with referee.refereeing(rules, job.board) as watching:
            yield watching
    except OverBudget as foul:
        raise OverBudget(
            f"it has taken over {job.most:,} decisions, and its budget is {job.steps:,}. Each step of each "
            "environment counts, validation included."
        ).with_traceback(foul.__traceback__) from None


@contextmanager
def _module(path: str, source: bytes) -> Iterator[Any]:
    """The entry, run afresh. What it prints goes to stderr, and what it defines can be sent to children."""
    module = ModuleType("stmpc_gym_entry")
    module.__file__, sys.modules[module.__name__] = str(Path(path).absolute()), module
    linecache.cache[path] = len(source), None, source.decode(errors="replace").splitlines(True), path
    cloudpickle.register_pickle_by_value(module)
    try:
        with redirect_stdout(sys.stderr):
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
            yield module
    finally:
        cloudpickle.unregister_pickle_by_value(module)
        del sys.modules[module.__name__]


@contextmanager
def _blamed(path: str, place: str) -> Iterator[None]:
    """A foul names the entry's line, and any other error shows its traceback from the entry's code on."""
    try:
        yield
    except (Exception, SystemExit) as error:
        report = traceback.TracebackException.from_exception(error)
        own = [index for index, frame in enumerate(report.stack) if frame.filename == path]
        if isinstance(error, Foul):
            line = f", line {report.stack[own[-1]].lineno}" if own else ""
            raise type(error)(f"{place}{line}: {error}") from None
        if own or isinstance(error, SyntaxError | InputError):
            del report.stack[: own[0] if own else None]
        raise EntryError(f"{place} has failed:\n{''.join(report.format()).rstrip()}") from error


def _track_of(module: Any) -> str:
    if not callable(getattr(module, "train", None)):
        raise Foul("an entry must define train(env_id, steps, seed).")
    if (found := getattr(module, "TRACK", None)) not in referee.TRACKS:
        now = "not set" if found is None else shown(found)
        raise Foul(f'TRACK is {now}, but must be "model-free" or "model-aided".')
    return str(found)


def _versions(source: bytes) -> dict[str, str]:
    """Ours, and those of the packages that the entry imports or that do its training."""
    named = set(re.findall(r"^\s*(?:import|from)\s+(\w+)", source.decode(errors="replace"), re.MULTILINE))
    loaded = (named | {"torch", "jax", "tensorflow", "stable_baselines3", "sb3_contrib"}) & set(sys.modules)
    return versions(*sorted({name.replace("_", "-") for each in loaded for name in _owners().get(each, ())}))


@cache
def _owners() -> Any:
    return packages_distributions()


def _baseline(name: str, policy: str, episodes: range) -> Costs:
    def compute() -> list[float]:
        return list(_rounded(evaluate([contender(policy, policy, scenario)], episodes)[0]))

    scenario = Scenario.load(name)
    return tuple(remembered(f"{policy} on {episodes}", scenario, list[float], compute))


def _rounded(totals: Totals) -> Costs:
    """Five digits are far more than any interval needs, and keep the file small."""
    return tuple(float(f"{cost:.5g}") for cost in totals.cost)


def _contents(result: Entry) -> dict[str, bytes]:
    from stmpc_gym._plots.style import png

    files = result._files() | {".png": png(result.plot(), dpi=200)}  # noqa: SLF001
    return {f"entry{end}": content for end, content in files.items()}
