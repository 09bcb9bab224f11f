"""Design tables as JSON, CSV, .npz and .mat; `Lookup.to_dict` describes each."""

import io
import json
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stmpc_gym._support.tables import as_csv

Document = dict[str, Any]
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 9, 14, 17, 18  # types of data
_CELLS, _STRUCT, _CHARS, _DOUBLES = 1, 2, 4, 6  # classes of arrays
_NAME_LENGTH = 32


def as_json(document: Document) -> bytes:
    return (json.dumps(document, allow_nan=False) + "\n").encode()


def as_table(document: Document) -> bytes:
    header = ["loop", "period", "epsilon", "wait", "matrix", "row", "column", "value"]
    return as_csv(header, _entries(document), document["format_version"]).encode()


def as_npz(document: Document) -> bytes:
    arrays = _plain(document)
    for index, loop in enumerate(document["loops"]):
        arrays |= {f"{key}_{index}": value for key, value in _plain(loop).items()}
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def as_mat(document: Document) -> bytes:
    def matlab(table: Document) -> Document:
        """Numbers are doubles, and the wait is the last index: L(:, :, k)."""
        values = {
            key: v if isinstance(v, str) or key.endswith("_names") else np.asarray(v, dtype=float)
            for key, v in _plain(table).items()
        }
        return {key: np.moveaxis(np.asarray(v), 0, -1) if np.ndim(v) == 3 else v for key, v in values.items()}

    return mat_bytes(matlab(document) | {"loops": [matlab(loop) for loop in document["loops"]]})


WRITERS: dict[str, Callable[[Document], bytes]] = {
    ".json": as_json,
    ".csv": as_table,
    ".npz": as_npz,
    ".mat": as_mat,
}


def _plain(table: Document) -> Document:
    """The entries that an array can hold. A missing number becomes NaN."""
    kept = {key: value for key, value in table.items() if key != "loops" and not isinstance(value, dict)}
    return {
        key: np.array(v, dtype=float) if v is None or key == "value_bounds" else v for key, v in kept.items()
    }


def _entries(document: Document) -> Iterator[list[object]]:
    """The MPC's offsets are alpha / wait and its staleness is 0, so its table has L and P alone."""
    for loop in document["loops"]:
        head = [loop["name"], loop["period"], loop.get("epsilon", "")]
        for name in ("L", "P") if "epsilon" in loop else ("L", "P", "offset", "first_offset", "staleness"):
            stack = np.array(loop[name])
            stack = stack if stack.ndim == 3 else stack[:, None, None]
            for (index, row, column), value in np.ndenumerate(stack):
                wait = index if name == "staleness" else loop["waits"][index]
                yield [*head, wait, name, row + 1, column + 1, float(value)]


def mat_bytes(variables: dict[str, Any]) -> bytes:
    """Text becomes a char array, a dict a struct, a list of either a cell array, and the rest doubles.

    `scipy.io.savemat` would do, but Octave cuts short any text of its files that is not ASCII.
    """
    header = b"MATLAB 5.0 MAT-file, written by stmpc-gym".ljust(116) + bytes(8) + b"\x00\x01IM"
    return header + b"".join(_array(value, name) for name, value in variables.items())


def _array(value: Any, name: str = "") -> bytes:
    shape: tuple[int, ...]
    if isinstance(value, str):
        wide = max(value, default="") > "\uffff"
        kind, shape = _CHARS, (1, len(value))
        data = _element(_UTF32 if wide else _UTF16, value.encode("utf-32-le" if wide else "utf-16-le"))
    elif isinstance(value, dict):
        names = b"".join(key.encode().ljust(_NAME_LENGTH, b"\0") for key in value)
        kind, shape = _STRUCT, (1, 1)
        data = struct.pack("<HHi", _INT32, 4, _NAME_LENGTH) + _element(_INT8, names)
        data += b"".join(map(_array, value.values()))
    elif isinstance(value, list) and isinstance(value[0], dict | str):
        kind, shape, data = _CELLS, (1, len(value)), b"".join(map(_array, value))
    else:
        numbers = np.array(value, dtype="<f8", ndmin=2)
        kind, shape, data = _DOUBLES, numbers.shape, _element(_DOUBLE, numbers.tobytes(order="F"))
    head = _element(_UINT32, struct.pack("<II", kind, 0)) + _element(_INT32, np.array(shape, "<i4").tobytes())
    return _element(_MATRIX, head + _element(_INT8, name.encode()) + data)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)
