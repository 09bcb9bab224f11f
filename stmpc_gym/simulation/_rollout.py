"""Whole episodes of a lookup table, inside the kernel and on all cores."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from joblib import cpu_count

from stmpc_gym._types import FloatArray
from stmpc_gym.simulation._batch import Batch, Totals
from stmpc_gym.simulation._structures import Model

T = TypeVar("T")
R = TypeVar("R")
_LOOP_SLOTS = 5_000_000  # per call into the kernel, so that Ctrl-C is heard and progress is seen


def roll_out(model: Model, table: FloatArray, seeds: range) -> Totals:
    """The episode of each seed under a packed score table."""
    return Totals.join(
        list(thread_map(lambda part: Batch.seeded(model, part).roll_out(table), split(model, seeds)))
    )


@cache
def _cores() -> int:
    return int(cpu_count())


def split(model: Model, seeds: range) -> list[range]:
    """The seeds in parts that keep all cores busy."""
    per_episode = int(model.network["horizon"][0]) * len(model.loops)
    return chunks(seeds, max(1, min(-(-len(seeds) // _cores()), _LOOP_SLOTS // per_episode)))


def chunks(seeds: range, size: int) -> list[range]:
    return [seeds[start : start + size] for start in range(0, len(seeds), size)]


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`map` on all cores. joblib's threads are polled every 10 ms, which is as long as a rollout takes."""
    with ThreadPoolExecutor(_cores()) as pool:
        yield from pool.map(function, items)
