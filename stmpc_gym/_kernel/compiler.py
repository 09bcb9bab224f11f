"""How the kernel's functions are compiled."""

import hashlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numba import njit, typeof
from numba.core.event import Listener, register

from stmpc_gym._kernel.caching import cache_for
from stmpc_gym._kernel.linking import HELPER_OPTIONS
from stmpc_gym._kernel.pointers import CHECKED, int64
from stmpc_gym._support.progress import say, stage, uninterruptible

F = TypeVar("F", bound=Callable[..., Any])

# The kernel allocates nothing, so it does without numba's reference counting, which would dominate its time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER = {**_OPTIONS, "no_cpython_wrapper": True, **HELPER_OPTIONS}
_ENTRIES: set[Callable[..., Any]] = set()


def inline(function: F) -> F:
    """A helper on the hot path."""
    return njit(forceinline=True, **_HELPER)(function)


def always_inline(function: F) -> F:
    """A helper that is inlined before typing. Only so can it return a tuple that holds records."""
    return njit(inline="always", **_OPTIONS)(function)


def no_inline(function: F) -> F:
    """A helper that is long or seldom run."""
    return njit(forceinline=False, **_HELPER)(function)


def fastmath(function: F) -> F:
    """An inlined helper whose sums may be reordered, and so vectorised. No episode's cost may rest on one."""
    return njit(forceinline=True, fastmath={"reassoc", "contract"}, **_HELPER)(function)


def unrolled(function: F) -> F:
    """Inline function(n, ...) once for each common number of states n, so that its loops unroll."""
    body = inline(function)

    def dispatch(n: int, *arguments: Any) -> Any:
        if n == 1:
            return body(int64(1), *arguments)
        if n == 2:
            return body(int64(2), *arguments)
        if n == 4:
            return body(int64(4), *arguments)
        return body(n, *arguments)

    dispatch.__qualname__ = f"{function.__qualname__}_unrolled"
    return inline(dispatch)  # type: ignore[return-value]


def entry(function: F) -> F:
    """A function that Python calls. It is compiled on first use, cached on disk, and releases the GIL."""
    if CHECKED:
        return np.errstate(all="ignore")(function)
    # numba watches only the entry's own file. The helpers' source goes into the name that it caches under.
    function.__qualname__ += f"_{source_digest(Path(__file__).parent)}"
    _ENTRIES.add(function)
    dispatcher = njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = cache_for(function)  # noqa: SLF001
    return dispatcher  # type: ignore[no-any-return]


def specialised(function: Any, *arguments: Any) -> Any:
    """An entry for arguments of exactly these types, spared working them out in each call."""
    return function if CHECKED else function.compile(tuple(map(typeof, arguments)))


@cache
def source_digest(folder: Path) -> str:
    """Of all the kernel's files. Compiled code takes no function and no constant from anywhere else."""
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.rglob("*.py"))))).hexdigest()[:8]


class _Announcer(Listener):
    """Says what the user is waiting for."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func in _ENTRIES:
            say("Compiling the simulator. That takes some seconds, and happens once.")
            self._stack.enter_context(stage("compiling"))
            self._stack.enter_context(uninterruptible())

    def on_end(self, event: Any) -> None:
        if event.data["dispatcher"].py_func in _ENTRIES:
            self._stack.close()


register("numba:compile", _Announcer())
