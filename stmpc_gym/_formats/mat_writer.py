"""Writing MATLAB's format 5. Octave cuts text short that SciPy's writer has stored, unless it is ASCII."""

import struct
from typing import Any

import numpy as np

_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 9, 14, 17, 18  # types of data
_CELLS, _STRUCT, _CHARS, _DOUBLES = 1, 2, 4, 6  # classes of arrays
_NAME_LENGTH = 32


def mat_bytes(variables: dict[str, Any]) -> bytes:
    """Text becomes a char array, a dict a struct, a list of either a cell array, and the rest doubles."""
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
