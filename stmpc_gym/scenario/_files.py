"""Scenario files, the built-in ones among them."""

from functools import cache
from os import PathLike
from pathlib import Path

from stmpc_gym._errors import InputError, shown, unknown, within
from stmpc_gym._storage import require_file, require_free, write_bytes
from stmpc_gym._types import StrPath
from stmpc_gym.scenario._document import from_document, to_document
from stmpc_gym.scenario._limits import MAX_FILE_BYTES
from stmpc_gym.scenario._scenario import Scenario
from stmpc_gym.scenario._syntax import SUFFIXES, parse, unparse

BUILTIN_SCENARIOS = (
    "integrator",
    "two-loop",
    "congested",
    "lossy",
    "factory",
    "paper-single",
    "paper-two-loop",
)


def builtin_path(name: str) -> Path:
    if name not in BUILTIN_SCENARIOS:
        raise unknown("scenario", name, BUILTIN_SCENARIOS)
    return Path(__file__).with_name("builtin") / f"{name}.toml"


def load(source: StrPath) -> Scenario:
    if not isinstance(source, str | PathLike):
        raise InputError(f"scenario is {shown(source)}, but must be a name, a path or a Scenario.")
    path = Path(source)
    if isinstance(source, str) and (source in BUILTIN_SCENARIOS or not (path.suffix or path.exists())):
        return _builtin(source)
    return _read(path)


def save(scenario: Scenario, path: StrPath, overwrite: bool) -> None:
    with within(str(path)):
        content = unparse(to_document(scenario), _suffix(Path(path))).encode()
        if len(content) > MAX_FILE_BYTES:
            raise InputError(f"the file would pass the {MAX_FILE_BYTES >> 20} MiB that can be read back.")
    require_free([Path(path)], overwrite)
    write_bytes(path, content)


@cache
def _builtin(name: str) -> Scenario:
    return _read(builtin_path(name))


def _read(path: Path) -> Scenario:
    with within(str(path)):
        require_file(path, MAX_FILE_BYTES)
        return from_document(parse(path.read_bytes(), _suffix(path)), path.parent, path.stem)


def _suffix(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix in (".mat", ".npz"):
        raise InputError(f'this is not a scenario file. Write one with a loop that has file = "{path.name}".')
    if suffix not in SUFFIXES:
        raise InputError(f"a scenario file must end in one of {', '.join(SUFFIXES)}.")
    return suffix
