"""The folder through which a run's processes and its referee talk to each other."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from stmpc_gym._support.storage import write_bytes
from stmpc_gym.benchmark._challenge.entry import Run
from stmpc_gym.benchmark._challenge.rounds import Plan

VARIABLE = "STMPC_GYM_LOGBOOK"  # it names the folder


class Order(msgspec.Struct):
    """What the referee asks of a run."""

    env_id: str  # to train on
    plans: list[Plan]  # to score the agent by. They share their budget and their seed
    settings: dict[str, Any]
    entry: str  # the absolute path of the file to import
    files: list[str]  # the source's, relative to that file's folder
    packages: list[str]  # the top-level names that they import
    referee: int  # its process


class Outcome(msgspec.Struct):
    """What a run that has finished reports."""

    runs: list[Run]
    track: str
    versions: dict[str, str]


class Logbook:
    """Each note is a file, which any of the run's processes may write.

    | note | says |
    | --- | --- |
    | order, outcome | see the classes above |
    | track | the entry's, once its file has run |
    | aid | the first aid that the entry was handed, which only one track allows |
    | violation | the first rule that it broke, on any track |
    | error | the traceback that ended it |
    | scoring | that `train` has returned |
    | gains-* | the name of gains that it has trained under |
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def write(self, note: str, text: str) -> None:
        """Keep a note, unless there is one of that name."""
        if not self.has(note):
            write_bytes(self.folder / note, text.encode(errors="replace"))

    def has(self, note: str) -> bool:
        return (self.folder / note).exists()

    def read(self, note: str) -> str:
        """Read a note. It is empty if there is none."""
        with suppress(FileNotFoundError):
            return (self.folder / note).read_text(encoding="utf-8")
        return ""

    def order(self) -> Order:
        return msgspec.json.decode(self.read("order"), type=Order)

    def gains(self) -> set[str]:
        return {self.read(path.name) for path in self.folder.glob("gains-*")}

    def new_counter(self, name: str) -> Any:
        """Make one process's count of decisions. It is on disk at once, even if that process is killed."""
        return np.memmap(self.folder / f"{name}.count", np.int64, "w+", shape=1).data

    def decisions(self) -> int:
        """Add up the counts of all processes."""
        total = 0
        with suppress(OSError):  # the run may end meanwhile
            for path in self.folder.glob("*.count"):
                total += int(np.fromfile(path, np.int64).sum())
        return total
