"""Using every core from one process."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from joblib import cpu_count

T = TypeVar("T")
R = TypeVar("R")


@cache
def cores() -> int:
    return int(cpu_count())


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`map` on all cores. joblib's threads are polled every 10 ms, which is as long as a rollout takes."""
    with ThreadPoolExecutor(cores()) as pool:
        yield from pool.map(function, items)
