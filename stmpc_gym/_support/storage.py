"""Writing files and folders whole or not at all, and reading them without trust."""

import hashlib
import os
import platform
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.types import StrPath

_READY = ".ready"  # a whole result that is on its way into the folder
_OBSOLETE, _OLD = ".obsolete", ".old"  # within that: the names that go, and what has made way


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
        _rename(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        draft.unlink(missing_ok=True)


def _rename(source: Path, target: Path) -> None:
    """Windows refuses for as long as a reader has the target open."""
    for pause in (0.01, 0.05, 0.2, 0.5, 1.0):
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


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
    """Write all of the files or none. Other files in the folder stay."""
    paths = [Path(folder, name) for name in files]
    require_free(paths, overwrite)
    with exclusively(Path(folder)):
        require_free(paths, overwrite)  # another writer may have come first
        replace_files(Path(folder), files)


def replace_files(folder: Path, files: dict[str, bytes], obsolete: Iterable[str] = ()) -> None:
    """`write_folder`, in a folder that is held `exclusively`."""
    shutil.rmtree(draft := folder / ".draft", ignore_errors=True)
    try:
        for name, content in files.items():
            write_bytes(draft / name, content)
        publish(draft, obsolete)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def exclusively(folder: Path, patience: float = 2.0) -> Iterator[None]:
    """Be the folder's only writer. The system releases the lock of a process that dies."""
    from filelock import FileLock, Timeout  # which is slow to import

    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / ".lock").acquire(timeout=patience)
    except Timeout:
        raise InputError(f"another process is writing in {folder}. Wait for it, or stop it.") from None
    with held:
        try:
            _move_in(folder)
            yield
        finally:
            with suppress(OSError):  # filelock notices if the file that it waited for is gone
                (folder / ".lock").unlink()


def publish(draft: Path, obsolete: Iterable[str] = ()) -> None:
    """Move what `draft` holds into its parent, which is held `exclusively`, and delete `obsolete` there.

    One rename settles it. The rest needs no room on the disk, and if a kill cuts it short, the folder's next
    writer finishes it.
    """
    write_bytes(
        draft / _OBSOLETE, "\n".join(name for name in obsolete if not (draft / name).exists()).encode()
    )
    (draft / _OLD).mkdir(exist_ok=True)
    _rename(draft, draft.with_name(_READY))
    _move_in(draft.parent)


def _move_in(folder: Path) -> None:
    """All that is old goes before anything new comes, so the two are never seen side by side."""
    if (listing := (ready := folder / _READY) / _OBSOLETE).exists():
        new = [path.name for path in ready.iterdir() if not path.name.startswith(".")]
        for name in (*new, *(Path(line).name for line in listing.read_text("utf-8").splitlines())):
            if name not in ("", "..") and os.path.lexists(folder / name):
                _rename(folder / name, ready / _OLD / name)
        for name in new:
            _rename(ready / name, folder / name)
        listing.unlink()
    shutil.rmtree(ready, ignore_errors=True)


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
