"""Results that take seconds to work out and a line to store, kept from one process to the next."""

import hashlib
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from stmpc_gym._support.storage import read_sealed, versions, write_sealed

T = TypeVar("T")
_FORMAT_VERSION = 1
_WORTHWHILE = 0.05  # seconds


def remembered(name: str, scenario: Any, kind: Any, compute: Callable[[], T]) -> T:
    """What `compute` gives for this scenario, which is of the type `kind`.

    An entry is found by this source and these packages alone. If it is damaged or cannot be kept, only
    time is lost.
    """
    if any(loop.function for loop in scenario.loops) or (folder := _folder()) is None:
        return compute()  # no other process has these functions
    key = _origin() + name.encode() + scenario.digest
    path = folder / f"{hashlib.sha256(key).hexdigest()[:32]}.txt"
    if content := read_sealed(path, key):
        return msgspec.convert(msgspec.json.decode(content)["result"], kind)  # type: ignore[no-any-return]
    start, result = time.monotonic(), compute()
    kept = msgspec.json.encode(result)
    if time.monotonic() - start > _WORTHWHILE and b"null" not in kept:  # JSON has no infinity
        write_sealed(path, key, b'{"format_version": %d, "result": %s}' % (_FORMAT_VERSION, kept))
    return result


def _folder() -> Path | None:
    with suppress(RuntimeError):  # there may be no home
        given = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        return Path(given or Path.home() / ".cache") / "stmpc-gym"
    return None


@cache
def _origin() -> bytes:
    running = hashlib.sha256(repr(versions()).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        running.update(path.read_bytes())
    return running.digest()
