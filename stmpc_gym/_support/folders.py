"""Writing a folder of results: one writer at a time, and all of the files or none.

New files are gathered in a draft folder. One rename marks the draft as ready, and its files are then moved
into place. If a kill cuts that short, the folder's next writer finishes it. Nothing is deleted but the files
that are replaced, those that the caller lists, and our own scratch folders.

The lock is the file `.stmpc-gym-lock`, and one that a killed process left behind normally blocks nobody. On
some network disks it does, and the error then names it. On a disk without locks, the command runs with a
warning.
"""

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from stmpc_gym._support.errors import InputError, warn
from stmpc_gym._support.storage import SCRATCH, delete, rename, require_free, scratch_name, write_bytes
from stmpc_gym._support.types import StrPath

_LOCK = f"{SCRATCH}lock"
_OBSOLETE = ".obsolete"  # in a ready folder: the files to delete, one per line
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def write_folder(folder: StrPath, files: dict[str, bytes], overwrite: bool) -> None:
    """Write all of the files or none. Other files in the folder stay."""
    paths = [Path(folder, name) for name in files]
    require_free(paths, overwrite)
    with exclusively(Path(folder)):
        require_free(paths, overwrite)  # another writer may have come first
        replace_files(Path(folder), files)


def replace_files(folder: Path, files: dict[str, bytes], obsolete: Iterable[str] = ()) -> None:
    """Write the files and delete the obsolete ones, in a folder that is held `exclusively`."""
    draft = folder / scratch_name("draft")
    try:
        for name, content in files.items():
            write_bytes(draft / name, content)
        publish(draft, obsolete)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def publish(draft: Path, obsolete: Iterable[str] = ()) -> None:
    """Move the files of a draft into its parent, which is held `exclusively`.

    `obsolete` has the relative paths of files to delete there.
    """
    not_replaced = [name for name in obsolete if not (draft / name).exists()]
    write_bytes(draft / _OBSOLETE, "\n".join(not_replaced).encode())
    # The name is new each time, since NFS cannot remove a folder while one of its files is open.
    ready = draft.with_name(scratch_name("ready"))
    rename(draft, ready)
    _move_in(ready)


@contextmanager
def exclusively(folder: Path, patience: float = 2.0) -> Iterator[None]:
    """Be the folder's only writer, after waiting for up to `patience` seconds."""
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder / _LOCK, patience):
        _finish_interrupted_writes(folder)
        yield


def settle(folder: Path) -> None:
    """Finish a write that a kill has cut short, so that the folder can be read. A missing one is not made."""
    if any(folder.glob(f"{SCRATCH}ready-*")):
        with exclusively(folder):
            pass


@contextmanager
def _locked(path: Path, patience: float) -> Iterator[None]:
    """Hold a lock file. The system releases the lock of a process that dies."""
    from filelock import FileLock, Timeout  # which is slow to import

    with ExitStack() as held:
        try:
            held.enter_context(FileLock(path).acquire(timeout=patience))
        except Timeout:
            raise InputError(
                f"another process is writing in {path.parent}. Wait for it, or stop it. If there is none, "
                f"on this machine or any other, remove the file {path}."
            ) from None
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
            warn(f"{path.parent} is on a disk without locks. See to it that only one command writes there.")
        try:
            yield
        finally:
            with suppress(OSError):  # filelock notices if the file that it waited for is gone
                path.unlink()


def _finish_interrupted_writes(folder: Path) -> None:
    for ready in folder.glob(f"{SCRATCH}ready-*"):
        if (ready / _OBSOLETE).is_file():
            _move_in(ready)
    for kind in ("draft", "ready"):
        for leftover in folder.glob(f"{SCRATCH}{kind}-*"):
            shutil.rmtree(leftover, ignore_errors=True)


def _move_in(ready: Path) -> None:
    """Delete all that is old before anything new arrives, so that the two are never seen side by side."""
    folder = ready.parent
    listing = ready / _OBSOLETE
    new = _new_files(ready)
    obsolete = [Path(line) for line in listing.read_text("utf-8").splitlines()]
    obsolete = [name for name in obsolete if not name.is_absolute() and ".." not in name.parts]

    for name in (*new, *obsolete):
        if os.path.lexists(folder / name) and not (folder / name).is_dir():
            delete(folder / name)
    for name in obsolete:
        for parent in name.parents[:-1]:
            with suppress(OSError):  # it stays unless it is empty
                (folder / parent).rmdir()
    for name in new:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        rename(ready / name, folder / name)
    listing.unlink()
    shutil.rmtree(ready, ignore_errors=True)


def _new_files(ready: Path) -> list[Path]:
    """List the files of a ready folder by their relative paths, without our own scratch files."""
    names = [path.relative_to(ready) for path in sorted(ready.rglob("*")) if path.is_file()]
    return [name for name in names if name != Path(_OBSOLETE) and not name.name.startswith(SCRATCH)]
