"""Running policies under their rows' names, all on the same seeds: here, or in workers."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

import cloudpickle

from stmpc_gym._catalog.policies import name_of
from stmpc_gym._support.errors import InputError, shown, warn, within
from stmpc_gym._support.progress import Stage, stage
from stmpc_gym._support.threads import started
from stmpc_gym._support.workers import run_jobs
from stmpc_gym.benchmark._estimates import slot_seconds
from stmpc_gym.policies import Evaluation, Evaluator, Overrides, evaluator_for, resolve
from stmpc_gym.scenario import Scenario

_NOT_APPLIED = {
    "control": "--control (control=) is not applied to {}, whose gains or inputs are their own.",
    "shield": "--shield (shield=) is not applied to {}: the shield needs the gains of mpc, and a trained "
    "agent keeps its own setting.",
}
_ONE_AT_A_TIME = Lock()  # a worker may have several threads, which other people's code does not expect


class Contender(NamedTuple):
    """A policy in a row, or one of its training seeds."""

    name: str
    evaluator: Evaluator
    overrides: Overrides

    def unused_arguments(self, chose_inputs: bool = False) -> list[str]:
        """List which of the caller's `control` and `shield` it does not follow."""
        control, shield = self.overrides.control, self.overrides.shield
        setting = self.evaluator.setting
        unused = []
        if control is not None and (chose_inputs or not setting.control.has_gains_of(control)):
            unused.append("control")
        if shield is not None and shield != setting.shield:
            unused.append("shield")
        return unused


def contenders(
    name: str, entry: Any, scenario: Scenario, overrides: Overrides | None = None
) -> list[Contender]:
    """Adapt anything that `compare` takes for one row."""
    overrides = overrides or Overrides()
    members = resolve(entry, overrides.applied_to(scenario))
    if not members:
        raise InputError(f"policy {shown(name)} is an empty list.")
    with within(f"policy {shown(name)}"):
        evaluators = [evaluator_for(member, scenario, overrides) for member in members]
        if len({each.setting.polling for each in evaluators}) > 1:
            raise InputError("its training seeds are for different kinds of network. Give each kind a row.")
    is_file = isinstance(entry, str | PathLike) and Path(entry).suffix == ".npz"
    if is_file and evaluators[0].listing.baseline:  # which a stored agent can stand for
        name = f"{name_of(members[0])} ({name})"
    return [Contender(name, each, overrides) for each in evaluators]


def notes_on_unused(unused: Iterable[tuple[str, list[str]]]) -> list[str]:
    """Say which rows do not follow the caller's `control` or `shield`, and why."""
    unused = list(unused)
    notes = []
    for argument, note in _NOT_APPLIED.items():
        names = dict.fromkeys(name for name, arguments in unused if argument in arguments)
        if names:
            notes.append(note.format(", ".join(names)))
    return notes


class _Job(NamedTuple):
    """One batch of one contender's episodes."""

    contender: Contender
    seeds: range
    recheck: bool  # whether it is the first


def evaluate(
    everyone: Sequence[Contender], seeds: range, jobs: int | None = None, scheduler: str | None = None
) -> list[Evaluation]:
    """Run each contender's episodes. Returns what they came to, in the order of the seeds."""
    work = {each: _jobs_of(each, seeds) for each in everyone}
    all_jobs = [job for its_jobs in work.values() for job in its_jobs]
    done: dict[_Job, Evaluation] = {}
    with stage("running", sum(map(_seconds, all_jobs))) as progress:
        if jobs is not None or scheduler is not None:
            done.update(_in_workers(all_jobs, jobs, scheduler, progress))
        left = [job for job in all_jobs if job not in done]
        in_threads = [job for job in left if job.contender.evaluator.thread_safe]
        with started(partial(_run_here, progress), in_threads) as results:
            for job in left:
                if not job.contender.evaluator.thread_safe:
                    done[job] = _run_here(progress, job)
            done.update(zip(in_threads, results, strict=True))
    return [Evaluation.join([done[job] for job in work[each]]) for each in everyone]


def _jobs_of(contender: Contender, seeds: range) -> list[_Job]:
    batches = contender.evaluator.batches(seeds)
    return [_Job(contender, batch, batch is batches[0]) for batch in batches]


def _seconds(job: _Job) -> float:
    """Estimate a job's time, for the progress bar."""
    evaluator = job.contender.evaluator
    return len(job.seeds) * evaluator.scenario.horizon * slot_seconds(evaluator.scenario, evaluator.listing)


def _run_here(progress: Stage, job: _Job) -> Evaluation:
    name, evaluator, _ = job.contender
    seconds_per_slot = slot_seconds(evaluator.scenario, evaluator.listing)

    def advance(slots: int) -> None:
        progress.description = f"running {name}"
        progress.advance(slots * seconds_per_slot)

    with within(f"policy {shown(name)}"):
        return evaluator.run(job.seeds, advance, job.recheck)


def _in_workers(
    all_jobs: Sequence[_Job], jobs: int | None, scheduler: str | None, progress: Stage
) -> Iterator[tuple[_Job, Evaluation]]:
    """Run the jobs whose policies can be sent to another process. The others are left out, with a warning."""
    pickled: dict[Contender, bytes] = {}
    obstacles: dict[str, str] = {}
    for each in dict.fromkeys(job.contender for job in all_jobs):
        try:
            pickled[each] = cloudpickle.dumps(each.evaluator)
        except Exception as error:  # an open file, say. What is raised depends on the object
            obstacles[each.name] = shown(error)

    sent = [job for job in all_jobs if job.contender in pickled]
    tasks = [
        partial(_run_in_worker, job.contender.name, pickled[job.contender], job.seeds, job.recheck)
        for job in sent
    ]
    for job, outcome in zip(sent, run_jobs(tasks, jobs, scheduler), strict=True):
        if isinstance(outcome, str):
            obstacles[job.contender.name] = outcome
        else:
            progress.description = f"running {job.contender.name}"
            progress.advance(_seconds(job))
            yield job, outcome
    for name, obstacle in obstacles.items():
        warn(f"policy {shown(name)} runs in this process, since it cannot be sent to a worker: {obstacle}.")


def _run_in_worker(name: str, pickled: bytes, seeds: range, recheck: bool) -> Evaluation | str:
    """Returns the evaluation, or else why the policy has not survived the way here."""
    try:
        evaluator: Evaluator = pickle.loads(pickled)
        evaluator.prepare()
    except Exception as error:
        return shown(error)
    with within(f"policy {shown(name)}"), nullcontext() if evaluator.thread_safe else _ONE_AT_A_TIME:
        return evaluator.run(seeds, recheck=recheck)
