"""An entry's source: its file, and the modules beside it that it imports."""

import ast
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from stmpc_gym._support.errors import within
from stmpc_gym._support.storage import require_file


class Source(NamedTuple):
    """Workers need not see the files, and those may be edited meanwhile. So their contents go along."""

    shown: str  # the entry's path as the user gave it
    folder: Path  # absolute
    files: dict[str, bytes]  # by their paths in that folder, the entry first

    @property
    def name(self) -> str:
        """The name of the entry's file."""
        return next(iter(self.files))

    @property
    def digest(self) -> str:
        """The SHA-256 of the entry, followed by the name and the content of each other file."""
        running = hashlib.sha256(self.files[self.name])
        for name in sorted(self.files.keys() - {self.name}):
            running.update(b"\0" + name.encode() + b"\0" + self.files[name])
        return running.hexdigest()

    def is_unchanged(self) -> bool:
        """Whether the files are on this machine, as they were read."""
        try:
            return all(_read(self.folder / name) == content for name, content in self.files.items())
        except OSError:
            return False

    def imported_names(self) -> set[str]:
        return {name for content in self.files.values() for name in _imports(content)}


def read_source(path: Path) -> Source:
    with within(str(path)):
        require_file(path, 2**24)
    folder = path.absolute().parent
    files: dict[str, bytes] = {}
    pending = [path.absolute()]
    while pending:
        file = pending.pop()
        name = file.relative_to(folder).as_posix()
        if name not in files:
            files[name] = _read(file)
            for module in _imports(files[name]):
                pending += files_of_module(folder, module)
    return Source(str(path), folder, files)


def files_of_module(folder: Path, name: str) -> list[Path]:
    """List the source files of a module or a package in this folder. Ours is never part of an entry."""
    if name == "stmpc_gym":
        return []
    module = folder / f"{name}.py"
    return [module] if module.is_file() else sorted((folder / name).glob("**/*.py"))


def _read(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")


def _imports(content: bytes) -> Iterator[str]:
    """Yield the top-level names that a file's import statements have."""
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):  # the run will show it, with its line
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
