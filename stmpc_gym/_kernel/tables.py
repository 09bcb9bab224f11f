"""Packing tables that have an entry per wait. Loops that share a table share its block."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.types import FloatArray
from stmpc_gym.design import Advantage, ScoreTable, designers
from stmpc_gym.scenario import Loop, Scenario

_MAX_AGE = 255


def oldest_age(loop: Loop) -> int:
    return _MAX_AGE if loop.link.rate else 0


def by_action(scenario: Scenario, waits: Sequence[int], values: FloatArray, fill: float = 0.0) -> FloatArray:
    """A loop's values per wait, spread over all actions. Actions that are not the loop's get `fill`."""
    if len(waits) == len(scenario.waits):
        return values
    spread = np.full((len(scenario.waits), *values.shape[1:]), fill)
    spread[np.searchsorted(scenario.waits, waits)] = values
    return spread


def end_to_end(keys: Sequence[Hashable], block: Callable[[int], FloatArray]) -> tuple[FloatArray, list[int]]:
    """block(index) for the first index with each key, joined, and where each index's block starts."""
    starts: dict[Hashable, int] = {}
    blocks, size = [], 0
    for index, key in enumerate(keys):
        if key not in starts:
            blocks.append(block(index).ravel())
            starts[key], size = size, size + len(blocks[-1])
    return np.concatenate(blocks, dtype=np.float64), [starts[key] for key in keys]


def pack_scores(scenario: Scenario, tables: Sequence[ScoreTable]) -> FloatArray:
    """Each kind of block is as long under any tables, so that LOOP's `scores_at` serves them all."""
    if len(tables) != len(scenario.loops):
        raise InputError(f"there are {counted(len(tables), 'score table')}, but each loop needs one.")
    keys = list(zip(scenario.kinds, tables, strict=True))
    blocks = {key: _score_block(scenario, *key) for key in set(keys)}
    return np.concatenate([blocks[key] for key in keys], dtype=np.float64)


def score_block_size(scenario: Scenario, loop: Loop) -> int:
    return len(scenario.waits) * (2 + loop.model.states**2) + scenario.waits[-1] + oldest_age(loop) + 1


def _score_block(scenario: Scenario, index: int, table: ScoreTable) -> FloatArray:
    loop, waits = scenario.loops[index], scenario.wait_sets[index]
    first = table.offset if table.first_offset is None else table.first_offset
    stale = np.zeros(waits[-1] + 1) if table.staleness is None else np.asarray(table.staleness)
    shapes = [(len(waits),), (len(waits),), (len(waits), loop.model.states, loop.model.states)]
    given = [np.asarray(part, dtype=float) for part in (first, table.offset, table.P)]
    if [part.shape for part in given] != shapes or stale.ndim != 1 or len(stale) <= waits[-1]:
        raise InputError(
            f'loop "{loop.name}": its score table needs offsets of shape {shapes[0]}, P of shape {shapes[2]} '
            f"and a staleness of at least {waits[-1] + 1} entries."
        )
    block = np.concatenate([*(by_action(scenario, waits, part).ravel() for part in given), stale])
    packed = np.zeros(score_block_size(scenario, loop))
    packed[: len(block)] = block[: len(packed)]
    return packed


def told_apart(scenario: Scenario, tables: Sequence[ScoreTable]) -> list[int]:
    """The last age that each table has an entry for."""
    return [
        0 if table.staleness is None else len(table.staleness) - 1 - waits[-1]
        for table, waits in zip(tables, scenario.wait_sets, strict=True)
    ]


def pack_advantage(scenario: Scenario, advantage: Advantage) -> tuple[FloatArray, dict[str, list[int]]]:
    """The packed tables, and where each loop's parts start, by LOOP's names for them."""

    def pages(index: int) -> FloatArray:
        table, waits = advantage.tables[index], scenario.wait_sets[index]
        parts = [
            by_action(scenario, waits, values.swapaxes(0, 1), fill).swapaxes(0, 1).reshape(len(values), -1)
            for values, fill in ((table.usual, np.inf), (table.offset, np.inf), (table.P, 0.0))
        ]
        missing = scenario.waits[-1] + oldest_age(scenario.loops[index]) + 1 - table.staleness.shape[1]
        return np.hstack([*parts, table.staleness, np.zeros((len(table.offset), missing))])

    def lifted(index: int) -> FloatArray:
        own = everyone[index].lifted
        return np.hstack([stack.reshape(len(stack), -1) for stack in (own.A, own.B, own.W)])

    def strain(index: int) -> FloatArray:
        table, loop, own = advantage.tables[index], scenario.loops[index], everyone[index].lifted
        limits = np.full(loop.inputs, np.inf) if loop.input_limit is None else loop.input_limit
        weights = np.hstack([stack.reshape(len(stack), -1) for stack in (own.Q, own.N, own.R)])
        noisy = by_action(scenario, scenario.wait_sets[index], table.noisy, np.inf)
        return np.concatenate([noisy, limits, weights.ravel(), table.potential.ravel()])

    everyone, starts = designers(scenario), {}
    blocks: list[FloatArray] = []
    parts = {
        "advantage_at": (advantage.tables, pages),
        "lifted_at": (everyone, lifted),
        "strain_at": (advantage.tables, strain),
    }
    for name, (keys, block) in parts.items():
        packed, own_starts = end_to_end(keys, block)  # type: ignore[arg-type]
        starts[name] = [sum(map(len, blocks)) + start for start in own_starts]
        blocks.append(packed)
    return np.concatenate(blocks), starts


def as_records(rows: Sequence[Mapping[str, Any]], dtype: np.dtype) -> np.ndarray:
    """A field that a row does not give is 0."""
    return np.array([tuple(row.get(name, 0) for name in dtype.names or ()) for row in rows], dtype=dtype)


class Numbers:
    """Arrays laid end to end."""

    def __init__(self) -> None:
        self._parts: list[FloatArray] = []
        self._size = 0

    def add(self, **arrays: Any) -> dict[str, Any]:
        """Where each starts."""
        starts = {}
        for name, array in arrays.items():
            self._parts.append(np.ravel(array))
            starts[name], self._size = self._size, self._size + self._parts[-1].size
        return starts

    def joined(self) -> FloatArray:
        return np.concatenate(self._parts, dtype=np.float64)
