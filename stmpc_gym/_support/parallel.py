"""Using every core: threads in this process, worker processes, or a Dask cluster."""

import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache, lru_cache
from multiprocessing import current_process
from threading import Event, Thread, current_thread, local
from typing import Any, TypeVar

import cloudpickle
from joblib import Parallel, cpu_count, delayed
from threadpoolctl import ThreadpoolController

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.values import integer

T = TypeVar("T")
R = TypeVar("R")
_NAME = "stmpc-gym"
_own = local()


@cache
def cores() -> int:
    return int(cpu_count())


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`map` on all cores. joblib's threads are polled every 10 ms, which is as long as a rollout takes."""
    if len(items) <= 1 or current_thread().name.startswith(_NAME):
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


def stop_if_abandoned() -> None:
    """Long work calls this now and then, so that it ends when nobody waits for `thread_map` any more."""
    if hasattr(_own, "abandoned") and _own.abandoned.is_set():
        raise CancelledError


def one_blas_thread() -> AbstractContextManager[object]:
    """Our matrices are small. BLAS's own threads would gain nothing, and spin while they wait."""
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked child does not inherit threads, so each process has its own."""
    return ThreadPoolExecutor(cores(), _NAME)


@lru_cache(maxsize=1)
def _libraries(imported: int) -> ThreadpoolController:
    return ThreadpoolController()


def in_own_thread(function: Callable[[], R]) -> R:
    """The result of a long call that releases the GIL. Ctrl-C ends the wait for it."""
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


def check_workers(jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None and scheduler is not None:
        raise InputError("both jobs and scheduler are given. A cluster uses all its workers, so keep one.")
    if jobs not in (None, -1):
        integer("jobs (or -1 for all cores)", jobs, 1, 4096)


def run_jobs(
    tasks: Sequence[Callable[[], T]],
    jobs: int | None,
    scheduler: str | None,
    *,
    threads: bool = False,
    ordered: bool = True,
) -> Iterator[T]:
    """The tasks' results, in order or as they come. With neither `jobs` nor `scheduler` they run here."""
    check_workers(jobs, scheduler)
    if not tasks:
        return
    if scheduler is not None:
        with _cluster(scheduler) as client:
            # Dask would look for futures among a task's arguments, and share one copy between its threads.
            futures = [client.submit(_run_pickled, cloudpickle.dumps(task), pure=False) for task in tasks]
            yield from (future.result() for future in (futures if ordered else _as_completed(futures)))
    elif jobs is not None:
        workers = min(cores() if jobs == -1 else jobs, max(len(tasks), 2))  # with 1, joblib runs them here
        parallel = Parallel(n_jobs=workers, return_as="generator" if ordered else "generator_unordered")
        yield from parallel(delayed(_run_for)(os.getpid(), task) for task in tasks)
    elif threads:
        yield from thread_map(lambda task: task(), tasks)
    else:
        yield from (task() for task in tasks)


def _run_for(launcher: int, task: Callable[[], T]) -> T:
    if os.name == "posix" and current_process().name.startswith("LokyProcess") and launcher != os.getpid():
        _end_with(launcher)
    return task()


@cache
def _end_with(launcher: int) -> None:
    """A worker whose launcher was killed stops, and so makes way for a resumed run."""

    def watch() -> None:
        while os.getppid() == launcher:
            time.sleep(0.5)
        os._exit(1)

    Thread(target=watch, daemon=True).start()


def _as_completed(futures: Sequence[Any]) -> Any:
    from distributed import as_completed

    return as_completed(futures, loop=futures[0].client.loop)


def _run_pickled(task: bytes) -> Any:
    return pickle.loads(task)()


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a scheduler needs Dask. In the source folder, run: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
