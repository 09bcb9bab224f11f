"""Writing files whole or not at all, and reading them without trust."""

import hashlib
import os
import platform
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.types import StrPath


@contextmanager
def atomic(path: StrPath) -> Iterator[Path]:
    """Yield a hidden path to write to. It takes the place of `path` only once it is complete."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{secrets.token_hex(4)}.partial")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: StrPath, content: bytes) -> None:
    with atomic(path) as draft:
        draft.write_bytes(content)


def write_sealed(path: Path, key: bytes, content: bytes) -> None:
    """Keep an entry of a cache, if there is room."""
    with suppress(OSError):
        write_bytes(path, content + b"\n" + _seal(key, content))


def read_sealed(path: Path, key: bytes) -> bytes | None:
    """What was kept under this very key, if it is still whole."""
    with suppress(OSError):
        content, _, seal = path.read_bytes().rpartition(b"\n")
        return content if seal == _seal(key, content) else None
    return None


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


def write_folder(folder: StrPath, files: dict[str, bytes], overwrite: bool) -> None:
    require_free([Path(folder, name) for name in files], overwrite)
    for name, content in files.items():
        write_bytes(Path(folder, name), content)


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
    """What a stored result was made with."""
    packages = ("stmpc-gym", "gymnasium", "numpy", "scipy", "numba", *extra)
    return {"python": platform.python_version(), **{package: version(package) for package in packages}}
