"""Spreading jobs over threads, processes or a Dask cluster."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import cloudpickle
from joblib import Parallel, delayed

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.threads import cores, thread_map
from stmpc_gym._support.values import integer

T = TypeVar("T")


def check_workers(jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None and scheduler is not None:
        raise InputError("both jobs and scheduler are given. A cluster uses all its workers, so keep one.")
    if jobs not in (None, -1):
        integer("jobs (or -1 for all cores)", jobs, 1, 4096)


def run_jobs(
    tasks: Sequence[Callable[[], T]], jobs: int | None, scheduler: str | None, *, threads: bool = False
) -> Iterator[T]:
    """The tasks' results, in order. With neither `jobs` nor `scheduler` they run in this process."""
    check_workers(jobs, scheduler)
    if not tasks:
        return
    if scheduler is not None:
        with _cluster(scheduler) as client:
            # Dask would look for futures among a task's arguments, and share one copy between its threads.
            futures = [client.submit(_run_pickled, cloudpickle.dumps(task), pure=False) for task in tasks]
            yield from (future.result() for future in futures)
    elif jobs is not None:
        workers = min(cores() if jobs == -1 else jobs, max(len(tasks), 2))  # with 1, joblib runs them here
        yield from Parallel(n_jobs=workers, return_as="generator")(delayed(task)() for task in tasks)
    elif threads:
        yield from thread_map(lambda task: task(), tasks)
    else:
        yield from (task() for task in tasks)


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
