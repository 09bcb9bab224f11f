"""Using every core with threads. The kernel and the solvers release the GIL."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache, lru_cache, partial
from itertools import pairwise
from threading import Event, Thread, current_thread, local
from typing import TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")
_NAME = "stmpc-gym"
_LEAD = 0.4  # how much of the smallest worthwhile part this thread does while another wakes up
_this_thread = local()


@cache
def cores() -> int:
    return int(cpu_count())


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Do `map` on all cores. joblib's threads are polled every 10 ms, which is as long as a rollout takes."""
    with started(function, items) as results:
        yield from results


@contextmanager
def started(function: Callable[[T], R], items: Sequence[T]) -> Iterator[Iterator[R]]:
    """Start a `thread_map`, so that this thread can do other work before it collects the results."""
    if len(items) <= 1 or _is_in_the_pool():
        yield map(function, items)
        return
    abandoned = Event()

    def run(item: T) -> R:
        _this_thread.abandoned = abandoned
        stop_if_abandoned()
        return function(item)

    try:
        with one_blas_thread():
            yield _pool(os.getpid()).map(run, items)
    finally:
        abandoned.set()


def spread(call: Callable[[int, int], None], size: int, most_parts: int) -> None:
    """Make `call(first, last)` for ranges that together cover `size` rows, one for each free core."""
    parts = max(min(free_cores(), most_parts, size), 1)
    lead = int(_LEAD * size / max(most_parts, 1))
    ends = [0, *(lead + (size - lead) * part // parts for part in range(1, parts + 1))]
    side_by_side([partial(call, first, last) for first, last in pairwise(ends)])


def side_by_side(calls: Sequence[Callable[[], None]]) -> None:
    """Make brief calls that release the GIL. This thread makes the first, and any that no other has begun."""
    first, *others = calls
    futures = [_pool(os.getpid()).submit(call) for call in others]
    try:
        first()
    finally:
        for call, future in zip(others, futures, strict=True):
            if future.cancel():
                call()
            else:
                future.result()


def free_cores() -> int:
    """Count the cores that this thread may spread its work over."""
    return 1 if _is_in_the_pool() else cores()


def _is_in_the_pool() -> bool:
    return current_thread().name.startswith(_NAME)


def stop_if_abandoned() -> None:
    """Long work calls this now and then, so that it ends when nobody waits for `thread_map` any more."""
    if hasattr(_this_thread, "abandoned") and _this_thread.abandoned.is_set():
        raise CancelledError


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread. On our small matrices, more would gain nothing and spin while they wait."""
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Get the pool of this process. A forked child does not inherit its parent's threads."""
    return ThreadPoolExecutor(cores(), _NAME)


@lru_cache(maxsize=1)
def _libraries(imported: int) -> ThreadpoolController:
    """Find the libraries with threads. That is slow, so it is done anew only after an import."""
    return ThreadpoolController()


def in_own_thread(function: Callable[[], R]) -> R:
    """Make a long call that releases the GIL, in such a way that Ctrl-C ends the wait for it."""
    return in_background(function)()


def in_background(function: Callable[[], R]) -> Callable[[], R]:
    """Start a call in a thread of its own. Returns a function that waits for its result."""
    future: Future[R] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    def wait() -> R:
        thread.join()
        return future.result()

    thread = Thread(target=run, daemon=True)
    thread.start()
    return wait
