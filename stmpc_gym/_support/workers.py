"""Running tasks in worker processes, or on a Dask cluster."""

import os
import pickle
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from functools import cache
from multiprocessing import current_process
from threading import Thread
from typing import Any, TypeVar

import cloudpickle
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.threads import cores
from stmpc_gym._support.values import integer

T = TypeVar("T")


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
    ordered: bool = True,
    prefer_threads: bool = False,
) -> Iterator[T]:
    """Yield the tasks' results, in order or as they come. Without `jobs` or `scheduler` they run here.

    `prefer_threads` is for tasks that only wait for processes of their own.
    """
    check_workers(jobs, scheduler)
    if jobs is None and scheduler is None:
        yield from (task() for task in tasks)
        return
    # We pickle them ourselves. Some backends cannot send a lambda, and threads would share one copy.
    pickled = [cloudpickle.dumps(task) for task in tasks]
    if pickled and scheduler is not None:
        yield from _on_cluster(pickled, scheduler, ordered)
    elif pickled and jobs is not None:
        yield from _with_joblib(pickled, jobs, ordered, "threads" if prefer_threads else None)


def _with_joblib(tasks: list[bytes], jobs: int, ordered: bool, prefer: str | None) -> Iterator[Any]:
    workers = cores() if jobs == -1 else jobs
    workers = min(workers, max(len(tasks), 2))  # with 1, joblib would run them here
    backend, _ = get_active_backend(prefer=prefer)
    return_as = "generator" if ordered else "generator_unordered"
    parallel = Parallel(
        n_jobs=workers, prefer=prefer, return_as=return_as if backend.supports_return_generator else "list"
    )
    yield from parallel(delayed(_run_for_launcher)(os.getpid(), task) for task in tasks)


def _on_cluster(tasks: list[bytes], address: str, ordered: bool) -> Iterator[Any]:
    with _client(address) as client:
        from distributed import KilledWorker, as_completed

        futures = [client.submit(_run, task, pure=False) for task in tasks]
        for future in futures if ordered else as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except (KilledWorker, CancelledError) as error:
                raise BrokenExecutor(
                    f"a worker of the cluster was lost: {error}"
                ) from None  # as joblib's workers report it


def _run(task: bytes) -> Any:
    return pickle.loads(task)()


def _run_for_launcher(launcher: int, task: bytes) -> Any:
    is_worker = current_process().name.startswith("LokyProcess") and launcher != os.getpid()
    if is_worker:
        end_with(launcher)
    return _run(task)


@cache
def end_with(parent: int, whole_group: bool = False) -> None:
    """End this process once its parent is gone. A killed run's workers thus make way for a resumed one."""
    if os.name != "posix":
        return

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        if whole_group:
            os.killpg(0, signal.SIGKILL)
        os._exit(1)

    Thread(target=watch, daemon=True).start()


@contextmanager
def _client(address: str) -> Iterator[Any]:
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
