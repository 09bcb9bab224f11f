""".mat files of any version, as a workspace."""

import gzip
import hashlib
import json
import os
import subprocess
import sys
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from stmpc_gym._formats.arrays import MAX_STATES
from stmpc_gym._formats.matlab import Other
from stmpc_gym._formats.matlab.octave import parse_octave
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.storage import parsing

MAX_PLANT_FILE_BYTES = 256 * 2**20
_SECONDS = 120  # a damaged file can send a reader round in circles


def read_mat(path: Path, wanted: set[str]) -> dict[str, Any]:
    """Every variable's name, and at least the wanted ones' values."""
    with path.open("rb") as file:  # many loops may name one file; the digest tells when it has changed
        return _read(path.absolute(), hashlib.file_digest(file, "sha256").digest(), *sorted(wanted))


@lru_cache(maxsize=8)
def _read(path: Path, digest: bytes, *wanted: str) -> dict[str, Any]:
    with parsing("a .mat file"):
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):  # Octave's save -zip
            with gzip.open(path) as file:
                if len(content := file.read(MAX_PLANT_FILE_BYTES + 1)) > MAX_PLANT_FILE_BYTES:
                    raise InputError(
                        f"the file unpacks to more than the limit of {MAX_PLANT_FILE_BYTES >> 20} MiB."
                    )
        if content.startswith((b"Octave-1-", b"\x89HDF")):
            raise InputError(
                "this is Octave's -binary or -hdf5 format. Load it in Octave, and save it under a new name "
                "with no option, or with -v7."
            )
        if content.startswith((b"\xff\xfe", b"\xfe\xff")):
            content = content.decode("utf-16").encode()
        if (text := content.removeprefix(b"\xef\xbb\xbf")).lstrip()[:2] in (b"# ", b"% "):
            return parse_octave(text.decode("latin-1"))  # Octave counts a string's length in bytes
        if b"\0" not in content[:4] and content[126:128] not in (b"IM", b"MI"):  # v4, and all later versions
            raise InputError(
                "the file is damaged or is not a .mat file: it has neither MATLAB's header nor Octave's. "
                "Save it without -ascii, which leaves out the names."
            )
        script = Path(__file__).with_name("mat_reader.py")
        done = subprocess.run(
            [sys.executable, "-P", script, path, str(MAX_STATES), *wanted],
            capture_output=True,
            timeout=_SECONDS,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread counts against the limit on memory
        )
        if done.returncode:
            complaint = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            if complaint.startswith("!"):
                raise InputError(complaint[1:])
            raise ValueError(complaint or "the reader crashed")
        return dict(json.loads(done.stdout, object_hook=_restored))


def _restored(table: dict[str, Any]) -> Any:
    if "#matrix" in table:
        shape, real, *imaginary = table["#matrix"]
        return np.reshape(
            np.add(real, 1j * np.array(imaginary[0])) if imaginary else np.array(real, float), shape
        )
    if "#other" in table:
        kind, shape, problem = table["#other"]
        return Other(kind, tuple(shape), problem)
    return table
