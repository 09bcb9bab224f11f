"""Scenario files, the built-in ones among them, and the dicts and lists that they hold."""

import inspect
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import is_dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from stmpc_gym._catalog.ids import FROZEN, TASKS
from stmpc_gym._formats.plant_files import VARIABLES
from stmpc_gym._formats.text import SUFFIXES, parse, unparse
from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, one_of, shown, unknown, within
from stmpc_gym._support.progress import track
from stmpc_gym._support.storage import require_file, require_free, require_version, write_bytes
from stmpc_gym._support.types import StrPath
from stmpc_gym._support.values import folded_key
from stmpc_gym.scenario._limits import MAX_FILE_BYTES, MAX_LOOPS, check_table_memory
from stmpc_gym.scenario._loop import KEYS, Loop
from stmpc_gym.scenario._upgrade import upgraded

BUILTIN_SCENARIOS = (*(task.scenario for task in TASKS.values()), "paper-single", "paper-two-loop")
FORMAT_VERSION = 5
SAVED_KEYS = (
    "name",
    "description",
    "horizon",
    "waits",
    "channels",
    "period",
    "slot_seconds",
    "same_start",
    "wake",
)
SCENARIO_KEYS = ("format_version", "loops", *SAVED_KEYS, "max_wait", "normalize")
_DEFAULTS = {key: parameter.default for key, parameter in inspect.signature(Loop).parameters.items()}
LOOP_KEYS = (*(key for key in _DEFAULTS if key != "dynamics"), "file", "variables")


def locate(source: StrPath) -> tuple[Path, bool]:
    """The file that a name or a path stands for, and whether it is built in."""
    if not isinstance(source, str | PathLike):
        raise InputError(f"scenario is {shown(source)}, but must be a name, a path or a Scenario.")
    path = Path(source)
    if isinstance(source, str) and source in FROZEN:
        return builtin_path(source), True
    if isinstance(source, str) and (source in BUILTIN_SCENARIOS or not (path.suffix or path.exists())):
        return builtin_path(one_of("scenario", source, BUILTIN_SCENARIOS)), True
    return path, False


def builtin_path(name: str) -> Path:
    folder = Path(__file__).with_name("builtin")
    return (folder / "unseen" if name in FROZEN else folder) / f"{name}.toml"


def read(path: Path) -> Any:
    require_file(path, MAX_FILE_BYTES)
    return parse(path.read_bytes(), _suffix(path))


def write(document: dict[str, Any], path: Path, overwrite: bool) -> None:
    with within(str(path)):
        content = unparse(document, _suffix(path)).encode()
        if len(content) > MAX_FILE_BYTES:
            raise InputError(f"the file would pass the {MAX_FILE_BYTES >> 20} MiB that can be read back.")
    require_free([path], overwrite)
    write_bytes(path, content)


def _suffix(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix in (".mat", ".npz"):
        raise InputError(f'this is not a scenario file. Write one with a loop that has file = "{path.name}".')
    if suffix not in SUFFIXES:
        raise InputError(f"a scenario file must end in one of {', '.join(SUFFIXES)}.")
    return suffix


def from_document(document: Any, folder: Path | None = None) -> dict[str, Any]:
    """The arguments of a document's Scenario. Plant files are relative to `folder`; None forbids them."""
    if isinstance(document, dict) and "format_version" in document:  # a newer format may have unknown keys
        version = values.integer("format_version", document["format_version"], 1, 10**9)
        require_version(version, FORMAT_VERSION)
        document = upgraded(document, version)
    keys = _table("the file", document, SCENARIO_KEYS, elsewhere=(LOOP_KEYS, "inside a loop"))
    keys.pop("format_version", None)
    entries = keys.pop("loops", None)
    if not isinstance(entries, list) or not entries:
        raise InputError("loops must be a list of at least one loop. In TOML, start each with [[loops]].")
    if len(entries) > MAX_LOOPS:
        raise InputError(f"there are {len(entries):,} loops; the limit is {MAX_LOOPS:,}.")
    loops, sizes = [], []
    for index, entry in enumerate(track(entries, "reading the loops")):
        loops.append(_loop(entry, index, folder))
        sizes.append(loops[-1].states + (1 + loops[-1].delay) * loops[-1].inputs)
        if sizes[-1] > 30:  # a few words can stand for large matrices, so stop as soon as they are too many
            check_table_memory(sizes, 1)
    return {**keys, "loops": loops}


def to_document(keys: dict[str, Any], loops: Sequence[Loop]) -> dict[str, Any]:
    tables = [_loop_document(loop, is_timed=bool(keys["slot_seconds"])) for loop in loops]
    head = {key: _plain(value) for key, value in keys.items() if value}
    return {"format_version": FORMAT_VERSION, **head, "loops": tables}


def _loop(entry: Any, index: int, folder: Path | None) -> Loop:
    labels = {str(key).lower(): value for key, value in entry.items()} if isinstance(entry, dict) else {}
    label = labels.get("name") or labels.get("plant") or f"loop-{index}"
    with within(f'loop "{label if isinstance(label, str) and label.isprintable() else f"loop-{index}"}"'):
        keys = _table("the loop", entry, LOOP_KEYS, elsewhere=(SCENARIO_KEYS, "at the top, before any loop"))
        if isinstance(keys.get("file"), str) and re.search("[\b\t\n\f\r\a\v]", keys["file"].strip()):
            raise InputError(
                f"file is {shown(keys['file'])}: between double quotes, a backslash and the next letter make "
                "one special character. In a path, write / instead of \\."
            )
        for key in ("name", "plant", "file"):
            if key in keys:
                keys[key] = values.text(key, keys[key])
        if "variables" in keys:
            if "file" not in keys:
                raise InputError("variables is given without file.")
            keys["variables"] = _table("variables", keys["variables"], VARIABLES)
        if "file" in keys:
            if "plant" in keys:
                raise InputError("both file and plant are given. Keep one of them.")
            if folder is None:
                raise InputError("a scenario stored inside another file cannot refer to a plant file.")
            keys["file"] = folder / keys["file"].replace("\\", "/")
    if "file" in keys:
        return Loop.from_file(**keys)
    return Loop(**keys if "plant" in keys else {"name": f"loop-{index}", **keys})


def _table(
    what: str, value: Any, known: Collection[str], elsewhere: tuple[Collection[str], str] = ((), "")
) -> dict[str, Any]:
    """The table with its keys spelt as in `known`, whatever their letter case."""
    if not isinstance(value, dict):
        raise InputError(f"{what} must be a table of keys and values, but is {shown(value)}.")
    spellings = {key.lower(): key for key in known}
    table: dict[str, Any] = {}
    for written, item in value.items():
        folded = folded_key(written)
        if folded not in spellings:
            if folded in map(str.lower, elsewhere[0]):
                raise InputError(f"unknown key {shown(written)} here. It belongs {elsewhere[1]}.")
            if folded.isdigit():
                raise InputError(
                    f"unknown key {shown(written)}. If it follows a decimal comma, write a point."
                )
            raise unknown("key", written, known)
        key = spellings[folded]
        if key in table:
            raise InputError(f"duplicate key {key}: it is given again as {shown(written)}. Keep one of them.")
        if item is None:
            raise InputError(f"{key} has no value. Give it one, or leave the key out.")
        table[key] = item
    return table


def _loop_document(loop: Loop, is_timed: bool) -> dict[str, Any]:
    table = {key: _plain(getattr(loop, key)) for key in ("name", *KEYS) if key != "dynamics"}
    for key, matrix in (("Q", loop.Q), ("R", loop.R)):
        if np.array_equal(matrix, np.diag(diagonal := matrix.diagonal())):
            table[key] = diagonal.tolist() if np.ptp(diagonal) else float(diagonal[0])
    if np.array_equal(loop.E, np.eye(loop.states)):
        del table["E"]
    if (dynamics := loop.dynamics) and not dynamics.token:
        table |= dict.fromkeys(("A", "B", "sample_seconds"))  # it is discretised anew for any slot
        table |= {"plant": dynamics.name, "parameters": dict(dynamics.parameters)}
    elif dynamics and any(dynamics.point):
        table["equilibrium"] = dict(zip("xu", map(_plain, loop.operating_point), strict=True))
    if not is_timed or loop.sample_seconds:  # nothing else is needed to say that it is discrete
        del table["continuous"]
    return {key: value for key, value in table.items() if value != _DEFAULTS[key]}


def _plain(value: Any) -> Any:
    if isinstance(value, dict) or is_dataclass(value):
        table = value if isinstance(value, dict) else vars(value)
        return {key: _plain(item) for key, item in table.items() if item is not None}
    if not isinstance(value, np.ndarray | tuple):
        return value
    entries = np.array(value, dtype=object).tolist()
    return [
        str(entry) if entry in (math.inf, -math.inf) else entry for entry in entries
    ]  # JSON has no infinity
