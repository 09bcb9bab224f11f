"""SciPy's integer programming, made safe to call from any program."""

import ctypes
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from stmpc_gym._support.threads import in_own_thread


def milp(*arguments: Any, **options: Any) -> Any:
    """`scipy.optimize.milp`, in a thread of its own and without chatter.

    HiGHS keeps a pool of threads for each thread that calls it, and a forked child would wait for ever for
    the pool that it has not inherited.
    """
    import scipy.optimize  # slow to import

    with _quiet_c_stdout():
        return in_own_thread(lambda: scipy.optimize.milp(*arguments, **options))


@contextmanager
def _quiet_c_stdout() -> Iterator[None]:
    """HiGHS has a debugging printf that no option turns off. Python's own output does not go through C's."""
    if not (streams := _streams()):
        yield
        return
    stdout, usual, nowhere = streams
    stdout.value = nowhere
    try:
        yield
    finally:
        stdout.value = usual


@cache
def _streams() -> tuple[ctypes.c_void_p, int | None, int] | None:
    """C's variable stdout, its value, and a stream to nowhere; None where that variable cannot be set."""
    if sys.platform != "darwin" and platform.libc_ver()[0] != "glibc":
        return None
    library = ctypes.CDLL(None)
    library.fopen.restype = ctypes.c_void_p
    stdout = ctypes.c_void_p.in_dll(library, "__stdoutp" if sys.platform == "darwin" else "stdout")
    usual, nowhere = stdout.value, library.fopen(b"/dev/null", b"w")
    return (stdout, usual, nowhere) if nowhere else None


_streams()  # now, before two threads can take the stream to nowhere for the usual one
