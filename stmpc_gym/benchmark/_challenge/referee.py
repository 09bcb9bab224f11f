"""Starting one run in a fresh process, and watching its logbook from outside."""

import codecs
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from stmpc_gym._support import watch
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.storage import write_bytes
from stmpc_gym.benchmark._challenge.logbook import VARIABLE, Logbook, Order, Outcome
from stmpc_gym.benchmark._challenge.rounds import Plan
from stmpc_gym.benchmark._challenge.source import Source

_POLL = 0.05  # seconds
_GRACE = 10.0  # seconds that a finished run has to close its files and end its processes


class EntryError(Exception):
    """An entry's own code has failed. The message holds its traceback."""


class OverBudgetError(InputError):
    """The entry has taken too many decisions."""


class Job(NamedTuple):
    source: Source
    settings: dict[str, Any]
    env_id: str
    plans: list[Plan]
    limit: int  # decisions
    scratch: Path  # the launcher's. It holds the logbooks on that machine, and its end ends their runs

    @property
    def steps(self) -> int:
        return self.plans[0].steps


class Finished(NamedTuple):
    outcome: Outcome
    agent: dict[str, bytes]  # the files that it has saved, by their relative paths


def referee(job: Job) -> Finished:
    """Make one run. It raises `InputError` for a broken rule, and `EntryError` if the entry fails."""
    place = f"{job.source.shown} on {job.env_id}, seed {job.plans[0].seed}"
    parent = job.scratch if job.scratch.is_dir() else None
    with tempfile.TemporaryDirectory(
        prefix=f"{job.steps}-", dir=parent, ignore_cleanup_errors=True
    ) as folder:
        logbook = Logbook(Path(folder))
        order = _order(job, logbook.folder)
        logbook.write("order", msgspec.json.encode(order).decode())
        with _process(logbook) as process:
            _follow(process, logbook, job, place)

        if logbook.has("outcome"):
            saved = logbook.folder / "agent"
            files = {
                path.relative_to(saved).as_posix(): path.read_bytes()
                for path in saved.rglob("*")
                if path.is_file()
            }
            return Finished(msgspec.json.decode(logbook.read("outcome"), type=Outcome), files)
        error = logbook.read("error").replace(order.entry, job.source.shown)
        raise EntryError(
            f"{place} has failed:\n{error or f'Its process died, with the code {process.returncode}.'}"
        )


def decisions_under_way(scratch: Path) -> float:
    """Add up how far the runs on this machine are, each as a share of its budget."""
    shares = [Logbook(folder).decisions() / int(folder.name.split("-")[0]) for folder in scratch.glob("*-*")]
    return sum(min(share, 1) for share in shares)


def _order(job: Job, logbook: Path) -> Order:
    source = job.source
    folder = source.folder
    if not source.is_unchanged():
        folder = logbook / "source"
        for name, content in source.files.items():
            write_bytes(folder / name, content)
    return Order(
        env_id=job.env_id,
        plans=job.plans,
        settings=job.settings,
        entry=str(folder / source.name),
        files=list(source.files),
        packages=sorted(source.imported_names()),
        referee=os.getpid(),
    )


@contextmanager
def _process(logbook: Logbook) -> Iterator["subprocess.Popen[bytes]"]:
    """Start the run. Afterwards nothing is left of it, nor of the processes that it has started."""
    variables = {
        VARIABLE: str(logbook.folder),
        watch.VARIABLE: f"{__package__}.recorder:Recorder",
        "PYTHONPATH": os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path),
        "PYTHONUNBUFFERED": "1",
        "PYTHONIOENCODING": "utf-8",
    }
    with (logbook.folder / "output").open("ab") as output:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.run"],
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        if os.name == "posix":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()


def _follow(process: "subprocess.Popen[bytes]", logbook: Logbook, job: Job, place: str) -> None:
    """Pass the run's output on to stderr and check the rules, until it ends."""
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    deadline = float("inf")
    with (logbook.folder / "output").open("rb") as output:
        while logbook.has("order"):
            has_ended = process.poll() is not None or time.monotonic() > deadline
            print(decoder.decode(output.read()), end="", file=sys.stderr, flush=True)
            _check_rules(logbook, job, place)
            if has_ended:
                return
            if logbook.has("outcome") or logbook.has("error"):
                deadline = min(deadline, time.monotonic() + _GRACE)
            time.sleep(_POLL)


def _check_rules(logbook: Logbook, job: Job, place: str) -> None:
    if logbook.has("violation"):
        raise InputError(f"{place}: {logbook.read('violation')}")
    if logbook.has("aid") and logbook.read("track") == "model-free":
        raise InputError(f"{place}: {logbook.read('aid')}")
    if logbook.decisions() > job.limit:
        raise OverBudgetError(
            f"{place}: it has taken over {job.limit:,} decisions, and its budget is {job.steps:,}. Each "
            "step of each environment counts, validation included."
        )
