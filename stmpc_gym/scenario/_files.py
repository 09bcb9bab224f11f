"""Scenario files, the built-in ones among them."""

from os import PathLike
from pathlib import Path
from typing import Any

from stmpc_gym._formats.text import SUFFIXES, parse, unparse
from stmpc_gym._support.errors import InputError, one_of, shown, within
from stmpc_gym._support.ids import SCENARIO_OF_ID
from stmpc_gym._support.storage import require_file, require_free, write_bytes
from stmpc_gym._support.types import StrPath
from stmpc_gym.scenario._limits import MAX_FILE_BYTES

BUILTIN_SCENARIOS = (*SCENARIO_OF_ID.values(), "paper-single", "paper-two-loop")


def locate(source: StrPath) -> tuple[Path, bool]:
    """The file that a name or a path stands for, and whether it is built in."""
    if not isinstance(source, str | PathLike):
        raise InputError(f"scenario is {shown(source)}, but must be a name, a path or a Scenario.")
    path = Path(source)
    if isinstance(source, str) and (source in BUILTIN_SCENARIOS or not (path.suffix or path.exists())):
        return builtin_path(one_of("scenario", source, BUILTIN_SCENARIOS)), True
    return path, False


def builtin_path(name: str) -> Path:
    return Path(__file__).with_name("builtin") / f"{name}.toml"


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
