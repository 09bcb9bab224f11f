"""What is worked out from a scenario is kept here: in this process, and on disk if it takes long."""

import hashlib
import os
import pickle
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec

from stmpc_gym._support.storage import read_sealed, versions, write_sealed
from stmpc_gym.scenario._scenario import Scenario

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
_FORMAT_VERSION = 1
_WORTHWHILE = 0.05  # seconds


def derived(*, by_horizon: bool) -> Callable[[F], F]:
    """Keep the results of f(scenario, ...) for the scenarios that were used last.

    Unless they differ `by_horizon`, all horizons share them. All terminal periods always do, here and in
    `remembered`. So if the gains matter, make them an argument, or a part of the name.
    """

    def decorate(function: F) -> F:
        @wraps(function)
        def kept(scenario: Scenario, *arguments: Hashable) -> Any:
            results, key = _results(scenario, by_horizon), (function, *arguments)
            return results[key] if key in results else results.setdefault(key, function(scenario, *arguments))

        return cast(F, kept)

    return decorate


def remembered(name: str, scenario: Scenario, kind: type[T], compute: Callable[[], T]) -> T:
    """What `compute` gives for this scenario, which is also kept for the next process."""
    results = _results(scenario, True)
    if name not in results:
        results[name] = _from_disk(name, scenario, kind, compute)
    return cast(T, results[name])


def kept_object(name: str, build: Callable[[], T]) -> T:
    """Keep a large result for the next process, as numba keeps code. Another source's takes its place."""
    if (folder := _folder()) is None:
        return build()
    key = _origin() + name.encode()
    path = folder / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.pickle"
    if content := read_sealed(path, key):
        return cast(T, pickle.loads(content))
    result = build()
    write_sealed(path, key, pickle.dumps(result))
    return result


def _results(scenario: Scenario, by_horizon: bool) -> dict[Hashable, Any]:
    return _store(scenario._cache_key, scenario.horizon if by_horizon else None)  # noqa: SLF001


@lru_cache(maxsize=24)
def _store(identity: bytes, horizon: int | None) -> dict[Hashable, Any]:
    return {}


def _from_disk(name: str, scenario: Scenario, kind: type[T], compute: Callable[[], T]) -> T:
    """An entry is found by this source and these packages alone. If it is damaged, only time is lost."""
    if any(loop.function for loop in scenario.loops) or (folder := _folder()) is None:
        return compute()  # no other process has these functions
    key = _origin() + name.encode() + scenario.digest
    path = folder / f"{hashlib.sha256(key).hexdigest()[:32]}.txt"
    if content := read_sealed(path, key):
        with suppress(msgspec.ValidationError):  # JSON has no infinity
            return msgspec.convert(msgspec.json.decode(content)["result"], kind)
    start, result = time.monotonic(), compute()
    if time.monotonic() - start > _WORTHWHILE:
        write_sealed(path, key, msgspec.json.encode({"format_version": _FORMAT_VERSION, "result": result}))
    return result


def _folder() -> Path | None:
    with suppress(RuntimeError):  # there may be no home
        given = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        return Path(given or Path.home() / ".cache") / "stmpc-gym"
    return None


@cache
def _origin() -> bytes:
    running = hashlib.sha256(repr(versions()).encode())
    for pattern in ("*.py", "*.json"):
        for path in sorted(Path(__file__).parents[1].rglob(pattern)):
            running.update(path.read_bytes())
    return running.digest()
