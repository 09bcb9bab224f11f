"""Keeping a C library's chatter out of the data on stdout."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LOCK = threading.Lock()


@contextmanager
def quiet_c_stdout() -> Iterator[None]:
    """Discard what C code prints. SciPy's HiGHS has a debugging printf that no option turns off."""
    c_library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
    with _LOCK, open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        c_library.fflush(None)
        stdout = os.dup(1)
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            c_library.fflush(None)
            os.dup2(stdout, 1)
            os.close(stdout)
