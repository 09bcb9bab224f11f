"""Using every core from one process."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache, lru_cache
from itertools import pairwise
from statistics import median
from threading import Event, Thread, current_thread, local
from typing import TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")
_NAME = "stmpc-gym"
_TRIALS, _ROUND = 7, 512  # calls
_own = local()


@cache
def cores() -> int:
    return int(cpu_count())


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`map` on all cores. joblib's threads are polled every 10 ms, which is as long as a rollout takes."""
    if len(items) == 1 or current_thread().name.startswith(_NAME):
        yield from map(function, items)
        return
    abandoned = Event()

    def run(item: T) -> R:
        _own.abandoned = abandoned
        return function(item)

    try:
        with one_blas_thread():
            yield from _pool(os.getpid()).map(run, items)
    finally:
        abandoned.set()


class Sharer:
    """Runs a short function(first, stop) over range(count) again and again, in at most `most` threads.

    On some machines, waking a thread costs more than it saves. So both ways are timed now and then.
    """

    def __init__(self, count: int, most: int) -> None:
        self._count, self._most, self._pays = count, most, False
        self._calls = -100  # an episode's first steps are not typical
        self._seconds = [0.0] * 2 * _TRIALS

    def __call__(self, function: Callable[[int, int], None]) -> None:
        turn, self._calls, start = self._calls % _ROUND, self._calls + 1, time.perf_counter()
        if turn == 2 * _TRIALS:
            self._pays = median(self._seconds[_TRIALS:]) < 0.9 * median(self._seconds[:_TRIALS])
        shared = self._pays if turn >= 2 * _TRIALS else turn >= _TRIALS
        if shared and self._most > 1 and not current_thread().name.startswith(_NAME):
            _side_by_side(function, self._count, min(self._most, cores()))
        else:
            function(0, self._count)
        if turn < 2 * _TRIALS:
            self._seconds[turn] = time.perf_counter() - start


def _side_by_side(function: Callable[[int, int], None], count: int, parts: int) -> None:
    """The caller starts first, so its part is the largest. It takes over those that no thread has started."""
    ends = [0, *(count - (count * 9 // 10) * later // parts for later in range(parts - 1, -1, -1))]
    others = {_pool(os.getpid()).submit(function, *pair): pair for pair in pairwise(ends[1:])}
    try:
        function(ends[0], ends[1])
    finally:
        for future, pair in others.items():
            function(*pair) if future.cancel() else future.result()


def stop_if_abandoned() -> None:
    """Long work calls this now and then, so that it ends when nobody waits for `thread_map` any more."""
    if hasattr(_own, "abandoned") and _own.abandoned.is_set():
        raise CancelledError


def one_blas_thread() -> AbstractContextManager[object]:
    """Our matrices are small. BLAS's own threads would gain nothing, and spin while they wait."""
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")  # type: ignore[no-any-return]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked child does not inherit threads, so each process has its own."""
    return ThreadPoolExecutor(cores(), _NAME)


@lru_cache(maxsize=1)
def _libraries(imported: int) -> ThreadpoolController:
    return ThreadpoolController()


def in_own_thread(function: Callable[[], R]) -> R:
    """The result of a long call that releases the GIL. Ctrl-C ends the wait for it."""
    future: Future[R] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    thread = Thread(target=run, daemon=True)
    thread.start()
    thread.join()
    return future.result()
