"""A script that prints the wanted variables of a binary .mat file as JSON: mat_reader.py FILE LONGEST NAME...

The readers can crash the interpreter on a damaged file, so they get a process of their own, with a limit on
its memory. mat.py turns the JSON into a workspace.
"""

import importlib.util
import io
import json
import struct
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.sparse import issparse

_KINDS = {1: "cell", 2: "struct", 3: "object", 4: "string", 16: "function handle"}  # by class; else a matrix
_MOST_BYTES, _MOST_MEMORY, _MOST_VALUES = 2**28, 2**32, 200_000
_NEEDS_EXTRA = (
    'reading it needs the extra stmpc-gym[matlab]. In the source folder, run: pip install ".[matlab]"'
)
_HAS_EXTRA = importlib.util.find_spec("matio") is not None

# A variable's name, kind and shape, and a function that loads it.
Entry = tuple[str, str, tuple[int, ...], Callable[[], Any]]


def convert(path: Path, longest: int, wanted: set[str]) -> dict[str, Any]:
    workspace = {}
    for name, kind, shape, load in _entries(path):
        workspace[name] = _other(kind, shape if kind == "matrix" else ())
        if name in wanted and (kind != "matrix" or (len(shape) <= 2 and max(shape) <= longest)):
            try:
                workspace[name] = _Plain(longest).of(load())
            except Exception as error:  # one variable's trouble leaves the others readable
                problem = (
                    str(error) if str(error) == _NEEDS_EXTRA else f"it is damaged or too large ({error})"
                )
                workspace[name] = _other(kind, (), problem)
    return workspace


def _entries(path: Path) -> Iterator[Entry]:
    content = path.read_bytes()
    if content[124:128] in (b"\x00\x02IM", b"\x02\x00MI") or content.startswith(b"MATLAB 7.3"):
        if not _HAS_EXTRA:
            raise SystemExit(f"!this is a MATLAB v7.3 file, and {_NEEDS_EXTRA}")
        import matio

        for name, (shape, kind) in matio.whosmat(str(path)).items():
            yield name, _kind(kind), tuple(shape), lambda name=name: _by_matio(path, name)  # type: ignore[misc]
    elif 0 in content[:4]:  # version 4
        for name, shape, kind in whosmat(path):
            yield name, _kind(kind), shape, lambda name=name: loadmat(path, variable_names=[name])[name]  # type: ignore[misc]
    else:
        yield from _version_5(path, content)


def _kind(matlab_class: str | None) -> str:
    name = str(matlab_class).removeprefix("complex ")
    is_matrix = name in ("double", "single", "sparse", "logical") or name.lstrip("u")[:3] == "int"
    return "matrix" if is_matrix else name


def _version_5(path: Path, content: bytes) -> Iterator[Entry]:
    """SciPy cannot list a file that holds an object, so the variables' headers are read here."""
    order, place = {b"IM": "<", b"MI": ">"}[content[126:128]], 128
    while place + 8 <= len(content):
        code, size = struct.unpack_from(f"{order}II", content, place)
        element, place = content[place : place + 8 + size], place + 8 + size
        head = zlib.decompressobj().decompress(element[8:], 4096) if code == 15 else element[:4096]
        parts = _parts(head, order)
        number = struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF
        shape = () if number == 17 else tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
        name, kind = next(parts).decode("latin-1"), _KINDS.get(number, "matrix")
        if number in (3, 17):  # an object. The newer sort names its type system before its class
            kind = [next(parts) for _ in range(1 + (number == 17))][-1].decode("latin-1")

        def load(name: str = name, number: int = number, element: bytes = element, head: bytes = head) -> Any:
            if struct.unpack_from(f"{order}II", head)[1] > _MOST_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {_MOST_BYTES >> 20} MiB")
            if number == 17:
                return _by_matio(path, name)
            if number == 2:
                with suppress(Exception):  # only objects among its fields need the extra
                    return _by_matio(path, name)
            return loadmat(io.BytesIO(content[:128] + element))[name]

        if name:
            yield name, kind, shape, load


def _parts(head: bytes, order: str) -> Iterator[bytes]:
    place = 8
    while True:
        first, size = struct.unpack_from(f"{order}II", head, place)
        if first >> 16:  # up to four bytes are packed into the tag
            yield head[place + 4 : place + 4 + (first >> 16)]
            place += 8
        else:
            yield head[place + 8 : place + 8 + size]
            place += 8 + size + -size % 8


def _by_matio(path: Path, name: str) -> Any:
    if not _HAS_EXTRA:
        raise ValueError(_NEEDS_EXTRA)
    import matio

    return matio.load_from_mat(str(path), variable_names=[name])[name]


def _other(kind: str, shape: tuple[int, ...] = (), problem: str = "") -> dict[str, Any]:
    return {"#other": [kind, [int(size) for size in shape], problem]}


class _Plain:
    def __init__(self, longest: int) -> None:
        self._longest, self._values = longest, 0

    def of(self, value: Any, depth: int = 0) -> Any:
        self._values += 1
        if depth > 24 or self._values > _MOST_VALUES:  # objects can refer to each other
            return _other("value", (), "it is nested too deep, or has too many parts")
        name = getattr(value, "classname", None)
        if isinstance(getattr(value, "properties", None), dict):
            return {key: self.of(item, depth + 1) for key, item in value.properties.items()} | {
                "#class": name
            }
        if isinstance(value, np.ndarray) and type(value).__name__ == "MatlabOpaque":
            return _other("object", (), _NEEDS_EXTRA)
        if not (isinstance(value, np.ndarray) or issparse(value)):
            return _other(name or type(value).__name__)
        if value.dtype.names:
            if value.size != 1:
                return _other(f"{name or 'struct'} array")
            fields = {key: self.of(value.ravel()[0][key], depth + 1) for key in value.dtype.names}
            return fields | {"#class": name} if name else fields
        if value.dtype.kind in "UT":
            return (
                str(value.ravel()[0]) if value.size == 1 else "" if value.size == 0 else _other("char matrix")
            )
        if len(value.shape) > 2 or max(value.shape, default=0) > self._longest:
            return _other("cell" if value.dtype == object else "matrix", value.shape)
        if issparse(value):
            value = value.tocsc()
            value.check_format(full_check=True)
            value = value.toarray()
        if value.dtype == object:
            return [[self.of(item, depth + 1) for item in row] for row in np.atleast_2d(value)]
        if value.dtype.kind not in "biufc":
            return _other(str(value.dtype))
        self._values += value.size // 100
        parts = (value.real, value.imag) if value.dtype.kind == "c" else (value,)
        return {
            "#matrix": [np.atleast_2d(value).shape, *(part.astype(float).ravel().tolist() for part in parts)]
        }


if __name__ == "__main__":
    with suppress(ImportError, ValueError, OSError):  # not every system has such limits
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY, _MOST_MEMORY))
    warnings.simplefilter("ignore")
    result, sys.stdout = sys.stdout, sys.stderr  # whatever a reader prints is not the result
    json.dump(convert(Path(sys.argv[1]), int(sys.argv[2]), set(sys.argv[3:])), result)
