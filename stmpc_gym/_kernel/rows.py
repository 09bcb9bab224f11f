"""A call of the kernel for each row of a batch, all made from one call of Python's.

Python would hand over some fifty arrays per row, and reading their objects takes longer than a step does. So
each row's arguments are kept in a table, in the form that compiled code has them in.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from stmpc_gym._kernel.compiler import entry, specialised
from stmpc_gym._kernel.episode import step
from stmpc_gym._kernel.pointers import CHECKED, Array
from stmpc_gym._kernel.schedulers.features import work_out

_WORDS = 776  # of 8 bytes, for a row's arguments. With a power of two, all rows would share cache lines


class RowCalls:
    """`run` is `steps` or `features`, and each row's call is a `partial` of the entry that it repeats."""

    def __init__(self, run: Callable[..., None], size: int) -> None:
        self._run = run
        self._is_compiled = size > 1 and not CHECKED
        self._calls: list[Any] = [None] * size  # they also keep alive what the table points to
        self._table = np.zeros((size, _WORDS), np.int64)
        self._kinds = np.zeros(size, np.int64)  # of arguments: with true plants or without
        self._runs: dict[int, Callable[[int, int], None]] = {}  # by kind

    def put(self, row: int, call: partial) -> None:
        self._calls[row] = call
        if self._is_compiled:
            _keep(self._table, row, call.args)
            kind = self._kinds[row] = sum(argument is None for argument in call.args)
            if kind not in self._runs:
                fixed = self._table, call.args, self._kinds, kind
                self._runs[kind] = partial(specialised(self._run, *fixed, 0, 0), *fixed)

    def __call__(self, first: int, last: int) -> None:
        """Make the calls of these rows, without the last."""
        if self._is_compiled:
            for run in self._runs.values():
                run(first, last)
        else:
            for call in self._calls[first:last]:
                call()


@entry
def steps(table: Array, like: tuple, kinds: Array, kind: int, first: int, last: int) -> None:
    for row in range(first, last):
        if kinds[row] == kind:
            step(*_load(table[row], like))


@entry
def features(table: Array, like: tuple, kinds: Array, kind: int, first: int, last: int) -> None:
    for row in range(first, last):
        work_out(*_load(table[row], like))


@entry
def _keep(table: Array, row: int, arguments: tuple) -> None:
    _store(table[row], arguments)


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to the first argument's words, as a value of the second's type."""
    words, value = arguments
    assert context.get_abi_sizeof(value.type) <= 8 * _WORDS
    start = context.make_array(signature.args[0])(context, builder, words).data
    return builder.bitcast(start, value.type.as_pointer())


@intrinsic
def _store(_: Any, words: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[1], _place(context, builder, signature, arguments))

    return types.void(words, value), generate


@intrinsic
def _load(_: Any, words: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_place(context, builder, signature, arguments))

    return like(words, like), generate
