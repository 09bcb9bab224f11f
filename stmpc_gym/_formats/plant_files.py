"""Matrices from MATLAB and NumPy files."""

import hashlib
import io
import json
import subprocess
import sys
import warnings
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from stmpc_gym._formats.arrays import MAX_STATES, check_shape
from stmpc_gym._formats.npz import open_npz
from stmpc_gym._support.errors import InputError, one_of, within
from stmpc_gym._support.storage import parsing, require_file
from stmpc_gym._support.values import text

MAX_PLANT_FILE_BYTES = 256 * 2**20
MATRICES = ("A", "B", "E", "Q", "R", "initial_state")
_ADVICE = "For an ss object, run [A, B] = ssdata(sys) in MATLAB and save A and B with '-v7'"


def read_plant(path: Path, variables: Mapping[str, str], given: Mapping[str, Any]) -> dict[str, Any]:
    """The loop's `given` keys, with A, B and whatever `variables` maps taken from the file."""
    names = {key: key for key in ("A", "B") if key not in given}
    for key, name in variables.items():
        if one_of("key in variables", key, MATRICES) in given:
            raise InputError(f"{key} is given both directly and in variables. Keep one of them.")
        names[key] = text(f"variables.{key}", name)
    with within(str(path)):
        if path.suffix.lower() == ".mat":
            held, matrices = _read_mat(path, names)
        elif path.suffix.lower() == ".npz":
            held, matrices = _read_npz(path, names)
        else:
            raise InputError("a plant file must end in .mat or .npz.")
    # A variable called E is as often a descriptor matrix, so only A and B are taken unasked.
    for key in sorted({"E", "Q", "R"}.intersection(held) - {*names, *names.values(), *given}):
        warnings.warn(
            f'{path} holds {key}, which is not read. To use it, add {key} = "{key}" to variables.',
            stacklevel=2,
        )
    return {**given, **matrices}


def _read_npz(path: Path, names: dict[str, str]) -> tuple[list[str], dict[str, Any]]:
    with open_npz(path, MAX_PLANT_FILE_BYTES) as arrays:
        _require(names, arrays.files)
        return arrays.files, {key: arrays[name] for key, name in names.items()}


def _read_mat(path: Path, names: dict[str, str]) -> tuple[list[str], dict[str, Any]]:
    require_file(path, MAX_PLANT_FILE_BYTES)
    with path.open("rb") as file:
        if file.read(10).startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise InputError(
                "this is a MATLAB v7.3 (HDF5) file. Save it again in MATLAB with "
                f"save('{path.name}', 'A', 'B', '-v7')."
            )
        file.seek(0)
        digest = hashlib.file_digest(file, "sha256").digest()
    with parsing(f"a .mat file of plain matrices. {_ADVICE}"):
        arrays = np.load(io.BytesIO(_converted(path.absolute(), digest, *names.values())), allow_pickle=False)
        held = json.loads(arrays["held"].item())
        _require(names, list(held))
        for name in names.values():
            shape, kind = held[name]
            check_shape(name, shape)
            if f"_{name}" not in arrays:
                raise InputError(f"{name} is a MATLAB {kind}, not a matrix. {_ADVICE}.")
        return list(held), {key: arrays[f"_{name}"] for key, name in names.items()}


@lru_cache(maxsize=8)
def _converted(path: Path, digest: bytes, *names: str) -> bytes:
    """The file as a .npz. Many loops may name one file; `digest` tells when it has changed."""
    script = Path(__file__).with_name("mat_reader.py")
    done = subprocess.run([sys.executable, "-P", script, path, str(MAX_STATES), *names], capture_output=True)
    if done.returncode:
        raise ValueError(
            done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "the reader crashed"
        )
    return done.stdout


def _require(names: dict[str, str], held: list[str]) -> None:
    for key, name in names.items():
        if name not in held:
            raise InputError(
                f'there is no variable "{name}". The file holds: {", ".join(held[:50]) or "nothing"}. '
                f'Say which one is {key} with variables = {{ {key} = "..." }}.'
            )
