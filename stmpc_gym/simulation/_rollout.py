"""Whole episodes of a lookup table, inside the kernel and on several cores."""

import os
from concurrent.futures import ThreadPoolExecutor

from stmpc_gym._types import FloatArray
from stmpc_gym.simulation._batch import Batch, Totals
from stmpc_gym.simulation._structures import Model

_LOOP_SLOTS = 10_000_000  # per call into the kernel, so that Ctrl-C is heard


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def roll_out(model: Model, table: FloatArray, seeds: range, threads: int | None = None) -> Totals:
    """The episode of each seed under a packed score table, on all cores by default."""
    threads = threads or cores()
    per_episode = int(model.network["horizon"][0]) * len(model.loops)
    size = max(1, min(-(-len(seeds) // threads), _LOOP_SLOTS // per_episode))

    def run(start: int) -> Totals:
        return Batch.seeded(model, seeds[start : start + size]).roll_out(table)

    starts = range(0, len(seeds), size)
    if threads == 1:
        return Totals.join([run(start) for start in starts])
    with ThreadPoolExecutor(threads) as pool:
        return Totals.join(list(pool.map(run, starts)))
