"""The challenge's referee, which counts an entry's decisions and refuses the aids that its track lacks.

An entry makes its own environments, perhaps in child processes. So the rules and each process's count lie in
a folder that an environment variable names. This catches mistakes, and is no sandbox.
"""

import atexit
import json
import os
import secrets
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stmpc_gym._support.errors import InputError

TRACKS = ("model-free", "model-aided")
_VARIABLE = "STMPC_GYM_REFEREE"
_OVER = -1  # in place of a count, once its run has ended
_TURN = threading.Lock()
_excused = ContextVar("excused", default=False)


class Rules(NamedTuple):
    env_id: str
    track: str
    most: int | None  # decisions. None while the agent is scored


class Foul(InputError):
    """The entry has broken a rule."""


class OverBudget(Foul):
    """It has taken too many decisions."""


class Referee:
    """Of one run, in one process."""

    def __init__(self, folder: Path, rules: Rules) -> None:
        self.folder, self.rules, self.process = folder, rules, os.getpid()
        self._file = np.memmap(folder / f"{secrets.token_hex(8)}.count", np.int64, "w+", shape=1)
        self.own, self._due = self._file.data, 0

    def count(self, decisions: int) -> None:
        if (most := self.rules.most) is None:
            return
        self.own[0] += decisions
        if self.own[0] > self._due:
            self._due = min(self.own[0] + most // 100, most)
            if counted(self.folder) > most:
                raise OverBudget

    def refuse(self, message: str) -> None:
        """The foul is also written down, since the entry or a child process may swallow the error."""
        with suppress(FileExistsError), (self.folder / "foul.txt").open("x", encoding="utf-8") as file:
            file.write(message)
        raise Foul(message)

    def check(self) -> None:
        """Raise any foul that was committed so far, in any process."""
        if (path := self.folder / "foul.txt").exists():
            raise Foul(path.read_text(encoding="utf-8"))
        if self.rules.most is not None and counted(self.folder) > self.rules.most:
            raise OverBudget


_on_duty: Referee | None = None


def current() -> Referee | None:
    """The referee of the run that this process is part of, if it is part of one."""
    global _on_duty
    if _on_duty is None or _on_duty.process != os.getpid() or _on_duty.own[0] == _OVER:
        _on_duty = None
        if folder := os.environ.get(_VARIABLE):
            with suppress(FileNotFoundError):  # a child process may outlive the run
                _on_duty = Referee(Path(folder), Rules(*json.loads(Path(folder, "rules.json").read_bytes())))
    return _on_duty


def count(decisions: int) -> None:
    if referee := current():
        referee.count(decisions)


def model_free() -> Referee | None:
    """The referee, if what runs now is on the model-free track."""
    referee = current()
    return referee if referee and referee.rules.track == "model-free" and not _excused.get() else None


def aid(what: str) -> None:
    """Whatever hands out an aid says so."""
    if referee := model_free():
        referee.refuse(f'the model-free track may not use {what}. Do without, or set TRACK = "model-aided".')


@contextmanager
def excused() -> Iterator[None]:
    """Around what the package designs for its own use."""
    token = _excused.set(True)
    try:
        yield
    finally:
        _excused.reset(token)


@cache
def own_board() -> Path:
    """A folder for the referees of the runs that this process starts."""
    board = Path(tempfile.mkdtemp(prefix="stmpc-gym-"))
    atexit.register(shutil.rmtree, board, ignore_errors=True)
    return board


def turn() -> AbstractContextManager[object]:
    """A process has one referee, so a cluster's threads take turns."""
    return _TURN


@contextmanager
def refereeing(rules: Rules, board: Path) -> Iterator[Referee]:
    """Watch this process and its children. A foul is raised at the end, whatever else has come of it.

    The folder's name is the same in each run, because a fork server keeps the variables that it began with.
    """
    folder = (board if board.is_dir() else own_board()) / str(os.getpid())
    folder.mkdir(exist_ok=True)
    try:
        (folder / "rules.json").write_text(json.dumps(rules), encoding="utf-8")
        os.environ[_VARIABLE] = str(folder)
        referee = current()
        assert referee
        try:
            yield referee
        except Exception as error:
            if not isinstance(error, Foul):
                referee.check()
            raise
        referee.check()
    finally:
        os.environ.pop(_VARIABLE, None)
        (folder / "rules.json").unlink(missing_ok=True)
        for path in folder.glob("*.count"):
            np.memmap(path, np.int64, "r+", shape=1)[0] = _OVER
        shutil.rmtree(folder, ignore_errors=True)


def counted(folder: Path) -> int:
    """The decisions so far of all processes below this folder."""
    total = 0
    with suppress(OSError):  # a run may end meanwhile
        for path in folder.rglob("*.count"):
            total += int(np.fromfile(path, np.int64).clip(min=0).sum())
    return total
