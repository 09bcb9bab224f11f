"""Writing files whole or not at all, and reading them without trust."""

import hashlib
import os
import platform
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.types import StrPath

SCRATCH = ".stmpc-gym-"  # every temporary name starts with this, so that none can be a user's


def scratch_name(kind: str) -> str:
    """Make a name for a temporary file or folder that no other has."""
    return f"{SCRATCH}{kind}-{secrets.token_hex(4)}"


@contextmanager
def atomic(path: StrPath) -> Iterator[Path]:
    """Yield a hidden path to write to. It takes the place of `path` only once it is complete."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(scratch_name("partial"))
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        rename(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        draft.unlink(missing_ok=True)


def delete_partial_files(folder: Path) -> None:
    """Delete what `atomic` left behind in a process that was killed."""
    for leftover in folder.glob(f"{SCRATCH}partial-*"):
        leftover.unlink()


def rename(source: Path, target: Path) -> None:
    _with_retries(lambda: source.replace(target))


def delete(path: Path) -> None:
    _with_retries(path.unlink)


def _with_retries(change: Callable[[], object]) -> None:
    """Windows refuses to change a file for as long as a reader has it open."""
    for pause in (0.01, 0.05, 0.2, 0.5, 1.0):
        with suppress(PermissionError):
            change()
            return
        time.sleep(pause)
    change()


def write_bytes(path: StrPath, content: bytes) -> None:
    with atomic(path) as draft:
        draft.write_bytes(content)


def write_sealed(path: Path, key: bytes, content: bytes) -> None:
    """Keep an entry of a cache, if there is room."""
    with suppress(OSError):
        write_bytes(path, content + b"\n" + _seal(key, content))


def read_sealed(path: Path, key: bytes) -> bytes | None:
    """Read an entry of a cache. Returns None unless it is whole, and was kept under this very key."""
    try:
        content, _, seal = path.read_bytes().rpartition(b"\n")
    except OSError:
        return None
    return content if seal == _seal(key, content) else None


def _seal(key: bytes, content: bytes) -> bytes:
    return hashlib.sha256(hashlib.sha256(key).digest() + content).hexdigest().encode()


def require_free(paths: list[Path], overwrite: bool) -> None:
    """Refuse to write where a result already lies, or where nothing can be written."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file.")
        if path.exists() and not overwrite:
            raise InputError(
                f"{path} exists. Choose another place, or replace it with --overwrite (overwrite=True)."
            )
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"cannot write {path}: {folder} is not a writable folder.")


def require_file(path: Path, max_bytes: int) -> None:
    if not path.is_file():
        raise InputError("this is a folder, not a file." if path.is_dir() else "there is no such file.")
    if (size := path.stat().st_size) > max_bytes:
        raise InputError(f"the file has {size / 2**20:,.1f} MiB; the limit is {max_bytes >> 20} MiB.")


def require_version(found: object, current: int) -> None:
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise InputError(f"format_version is {shown(found)}, but must be a whole number from 1.")
    if found > current:
        raise InputError(
            f"format_version is {found}, and this stmpc-gym reads up to {current}. Upgrade stmpc-gym."
        )


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Report whatever a binary reader raises on a broken file (the types are legion) as an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the file is damaged or is not {what} ({error or type(error).__name__}).") from None


def versions(*extra: str) -> dict[str, str]:
    """List the versions that a stored result was made with: Python, our packages and the `extra` ones."""
    packages = ("stmpc-gym", "gymnasium", "numpy", "scipy", "numba", *extra)
    return {"python": platform.python_version(), **{package: version(package) for package in packages}}
