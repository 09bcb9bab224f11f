"""Spreading jobs over threads, processes or a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from joblib import Parallel, cpu_count, delayed, parallel_config

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.threads import thread_map
from stmpc_gym._support.values import whole

T = TypeVar("T")


def check_workers(jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None and scheduler is not None:
        raise InputError("both jobs and scheduler are given. A cluster uses all its workers, so keep one.")
    if jobs not in (None, -1):
        whole("jobs (or -1 for all cores)", jobs, 1, 4096)


def run_jobs(
    tasks: Sequence[Callable[[], T]], jobs: int | None, scheduler: str | None, *, threads: bool = False
) -> Iterator[T]:
    """The tasks' results, in order. With neither `jobs` nor `scheduler` they run in this process."""
    check_workers(jobs, scheduler)
    if not tasks:
        return
    calls = (delayed(task)() for task in tasks)
    if scheduler is not None:
        with _cluster(scheduler), parallel_config(backend="dask"):
            yield from Parallel(n_jobs=-1, return_as="generator")(calls)
    elif jobs is not None:
        workers = min(cpu_count() if jobs == -1 else jobs, len(tasks))
        # Memory-mapped arguments are read-only, which would compile the kernel a second time.
        yield from Parallel(n_jobs=workers, return_as="generator", max_nbytes=None)(calls)
    elif threads:
        yield from thread_map(lambda task: task(), tasks)
    else:
        yield from (task() for task in tasks)


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a scheduler needs Dask. In the source folder, run: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
