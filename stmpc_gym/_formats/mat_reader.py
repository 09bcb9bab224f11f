"""A script that turns a .mat file into a .npz on stdout: _mat_reader.py FILE LONGEST NAME...

SciPy's reader can crash the interpreter on a damaged file, so it gets a process of its own.
"""

import io
import json
import sys
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.sparse import issparse


def convert(path: str, longest: int, names: list[str]) -> bytes:
    """`held` lists every variable's shape and class. `_NAME` is there if NAME is a small enough matrix."""
    held = {name: ([int(size) for size in shape], kind) for name, shape, kind in whosmat(path)}
    arrays: dict[str, Any] = {"held": json.dumps(held)}
    for name in set(names) & held.keys():
        shape, kind = held[name]
        numeric = kind in ("double", "single", "sparse", "logical") or "int" in kind
        if numeric and len(shape) == 2 and max(shape) <= longest:
            matrix = loadmat(path, variable_names=[name])[name]
            if issparse(matrix):
                matrix = matrix.tocsc()
                matrix.check_format(full_check=True)
                matrix = matrix.toarray()
            arrays[f"_{name}"] = matrix
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


if __name__ == "__main__":
    sys.stdout.buffer.write(convert(sys.argv[1], int(sys.argv[2]), sys.argv[3:]))
