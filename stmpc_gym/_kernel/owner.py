"""Keeping the kernel's arrays sound through any copy or pickle."""

from typing import Any, NamedTuple

import numpy as np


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
