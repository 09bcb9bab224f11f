"""The folder of a training run, as far as it can be read without torch."""

import json
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.storage import parsing, require_file, require_version, write_bytes

FORMAT_VERSION = 1
_SETTINGS_VERSION = 4  # of run.json
T = TypeVar("T")


class _Versioned(msgspec.Struct, kw_only=True):
    format_version: int = FORMAT_VERSION


class Settings(_Versioned, kw_only=True):
    """run.json: everything that decides what a run learns."""

    format_version: int = _SETTINGS_VERSION
    scenario: dict[str, Any]
    others: list[dict[str, Any]] = []  # the further scenarios of a general agent
    surprises: bool = True  # whether its features have them
    algo: str
    steps: int
    seeds: list[int]
    control: str
    shield: bool
    hyperparameters: dict[str, Any]
    validation_episodes: int
    versions: dict[str, str]


class Curve(_Versioned, kw_only=True):
    """seed-N/curve.json: the true cost on the validation episodes at each checkpoint."""

    steps: list[int]
    costs: list[float]  # empty in a run without validation
    finished: bool
    margins: list[float] = []  # half of each cost's 95 % interval; 0 where it is not known
    flags: list[str] = []  # of the finished agent in those episodes, as in a report


def seed_folder(run: Path, seed: int) -> Path:
    return run / f"seed-{seed}"


def checkpoint_name(settings: Settings) -> str:
    return "checkpoint.npz" if settings.algo == "auction" else "checkpoint.pt"


def files_of_run(run: Path, settings: Settings) -> list[Path]:
    """List the files in a folder that a run with these settings writes, as far as they exist."""
    paths = [run / "run.json", run / "learning-curve.png"]
    for seed in settings.seeds:
        folder = seed_folder(run, seed)
        paths += [folder / "agent.npz", folder / "curve.json", folder / checkpoint_name(settings)]
        if settings.algo != "auction":
            paths += [folder / "model.zip", *folder.glob("tensorboard/events.out.tfevents.*")]
    return [path for path in paths if path.exists()]


def recorded_settings(run: Path) -> Settings | None:
    """Read the settings of the run in this folder, if it holds one."""
    return read(run / "run.json", Settings) if (run / "run.json").exists() else None


def read(path: Path, kind: type[T]) -> T:
    with within(str(path)):
        require_file(path, 2**28)
        with parsing(f"a training run's {path.name}"):
            content = json.loads(path.read_bytes())  # which, unlike msgspec, takes a byte-order mark
            newest = _SETTINGS_VERSION if kind is Settings else FORMAT_VERSION
            version = msgspec.convert(content, type=_Versioned).format_version
            require_version(version, newest)
            if kind is Settings and version < 4 and content.get("others"):
                content["surprises"] = False
            # Otherwise, older versions only lack keys that have defaults, or have some that are not read.
            return msgspec.convert(content | {"format_version": newest}, type=kind)


def write(path: Path, content: _Versioned) -> None:
    write_bytes(path, msgspec.json.format(msgspec.json.encode(content)) + b"\n")


def agent_files(run: Path) -> list[tuple[Path, bool]]:
    """Each training seed's exported agent, and whether it is finished. A seed's own folder gives just one."""
    if (run / "agent.npz").is_file():
        folders = [run]
    elif (run / "run.json").is_file():
        folders = [seed_folder(run, seed) for seed in read(run / "run.json", Settings).seeds]
    else:
        raise InputError(f"{run} is not a training run: it holds neither run.json nor agent.npz.")
    for folder in folders:
        if not (folder / "agent.npz").is_file():
            raise InputError(f"{folder} has no agent.npz yet. Finish the run with stmpc-gym train --resume.")
    curves = [folder / "curve.json" for folder in folders]
    return [
        (path.with_name("agent.npz"), not path.is_file() or read(path, Curve).finished) for path in curves
    ]
