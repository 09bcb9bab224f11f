"""Laying arrays out for the kernel, and keeping them sound through any copy or pickle."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._kernel.checked import GUARD
from stmpc_gym._kernel.pointers import CHECKED
from stmpc_gym._support.types import FloatArray


def fields(integers: Sequence[str], reals: Sequence[str] = ()) -> np.dtype:
    return np.dtype([(name, "i8") for name in integers] + [(name, "f8") for name in reals], align=True)


class Field(NamedTuple):
    """A field of a constant record. `value` is a function of the record's source, or a path of attributes."""

    is_real: bool
    value: Callable[[Any], Any] | str

    def of(self, source: Any) -> Any:
        if callable(self.value):
            return self.value(source)
        for name in self.value.split("."):
            source = None if source is None else getattr(source, name)
        return source


integer, real = partial(Field, False), partial(Field, True)
array = integer  # the record holds where it starts in `Numbers`


class Table:
    """Fields of a constant record: their names, their types and their values. None is packed as 0."""

    def __init__(self, **fields: Field) -> None:
        self.fields = fields

    def __call__(self, source: Any) -> dict[str, Any]:
        return {name: value for name, own in self.fields.items() if (value := own.of(source)) is not None}


def record_type(*tables: Table) -> np.dtype:
    declared = [pair for table in tables for pair in table.fields.items()]
    return fields(*([name for name, own in declared if own.is_real == is_real] for is_real in (False, True)))


def as_records(rows: Sequence[Mapping[str, Any]], dtype: np.dtype) -> np.ndarray:
    """A field that a row does not give is 0."""
    blank = dict.fromkeys(dtype.names or (), 0)
    return np.array([tuple({**blank, **row}.values()) for row in rows], dtype=dtype)


def end_to_end(sizes: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(*ends) for ends in pairwise(accumulate(sizes, initial=0)))


class Numbers:
    """Arrays laid end to end, each in C order. A record holds where each starts, under the array's name."""

    def __init__(self) -> None:
        self._parts: list[FloatArray] = []
        self._size = 0
        self._rows: dict[Hashable, dict[str, Any]] = {}

    def pack(self, key: Hashable, make: Callable[..., Mapping[str, Any]], *arguments: Any) -> dict[str, Any]:
        """The fields that `make` gives, with each array stored and its start in its place; once per key."""
        if (make, key) not in self._rows:
            row = self._rows[make, key] = dict(make(*arguments))
            for name, value in row.items():
                if isinstance(value, np.ndarray):
                    self._parts.append(np.append(value, GUARD) if CHECKED else value.ravel())
                    row[name], self._size = self._size, self._size + self._parts[-1].size
        return self._rows[make, key]

    def joined(self) -> FloatArray:
        return np.concatenate(self._parts, dtype=np.float64)


class Owner:
    """An object whose arrays, alone or in named tuples, go to the kernel, which checks nothing.

    They are pickled as bytes. joblib and Dask would otherwise hand them back read-only, or shared with
    other processes. No two attributes may be views of one array.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {name: _stored(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _restored(value) for name, value in state.items()})


class _Bytes(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]
    content: bytes


def _stored(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _Bytes(value.dtype, value.shape, value.tobytes())
    return type(value)(*map(_stored, value)) if hasattr(value, "_fields") else value


def _restored(value: Any) -> Any:
    if isinstance(value, _Bytes):
        return np.frombuffer(value.content, value.dtype).reshape(value.shape).copy()
    return type(value)(*map(_restored, value)) if hasattr(value, "_fields") else value
