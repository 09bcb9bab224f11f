""".npz files of plain arrays."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.storage import parsing, require_file


@contextmanager
def open_npz(path: Path, max_bytes: int) -> Iterator[np.lib.npyio.NpzFile]:
    """Open a .npz file that unpacks to at most `max_bytes`. Pickles in it are never loaded."""
    require_file(path, max_bytes)
    with parsing("a .npz file of plain arrays"):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > max_bytes:
                raise InputError(f"the file unpacks to more than the limit of {max_bytes >> 20} MiB.")
        with np.load(path, allow_pickle=False) as arrays:
            yield arrays
