"""The primitives of pointers.py in plain Python, with every access checked.

They take over under NUMBA_DISABLE_JIT=1, where the whole kernel runs as Python: slowly, but with tracebacks.
"""

import ctypes
import operator
from typing import Any

import numpy as np

GUARD = -1.25e-300  # lies between the arrays that are packed end to end, so that an overrun is seen


class Pointer:
    def __init__(self, array: np.ndarray, start: int = 0) -> None:
        self.array, self.start = array.reshape(-1), start

    def place(self, index: int) -> int:
        if not 0 <= (place := self.start + operator.index(index)) < len(self.array):
            raise IndexError(f"the kernel reaches entry {place} of an array of {len(self.array)}")
        return place

    def __getitem__(self, index: int) -> Any:
        if isinstance(value := self.array[self.place(index)], float) and value == GUARD:
            raise IndexError("the kernel reads beyond a packed array")
        return value

    def __setitem__(self, index: int, value: Any) -> None:
        self.array[self.place(index)] = value


class Record:
    def __init__(self, entry: Any) -> None:
        vars(self)["entry"] = entry

    def __getattr__(self, name: str) -> Any:
        return self.entry[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self.entry[name] = value


def at(base: Any, offset: int) -> Pointer:
    return Pointer(base.array, base.start + offset) if isinstance(base, Pointer) else Pointer(base, offset)


def record(records: Pointer, index: int) -> Record:
    return Record(records[index])


def shift(records: Pointer, index: int) -> None:
    records[index] = records[index - 1]


def view(kind: Any, members: Any, index: int | None) -> Any:
    def one(member: Any) -> Any:
        if not isinstance(member, np.ndarray):
            return member
        part = member if index is None else member[index, ...]
        return Record(part[()]) if part.dtype.names and not part.ndim else Pointer(part)

    return members and kind(*map(one, members))


def split(kind: Any, base: Pointer, width: int) -> Any:
    buffers = base.array[base.start :][: len(kind._fields) * width].reshape(len(kind._fields), width)
    return kind(*map(Pointer, buffers))


def call(address: int, *pointers: Pointer) -> None:
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(pointers))(int(address))
    function(*(pointer.array[pointer.start :].ctypes.data for pointer in pointers))


def no_vectorize() -> None:
    """Python vectorises nothing."""
