"""Score tables inside the kernel.

A loop's packed block holds the offsets at slot 0, the later offsets, P, and the staleness.
"""

from collections.abc import Sequence

import numpy as np

from stmpc_gym._types import FloatArray
from stmpc_gym.design._scores import MAX_AGE, ScoreTable
from stmpc_gym.scenario import Loop, Scenario
from stmpc_gym.simulation._compiler import Pointer, Record, at, inlined, record, unrolled
from stmpc_gym.simulation._dynamics import quadratic
from stmpc_gym.simulation._structures import Episode


def oldest_age(loop: Loop) -> int:
    return MAX_AGE if loop.link.rate else 0


def block_size(scenario: Scenario, loop: Loop) -> int:
    return len(scenario.waits) * (2 + loop.states**2) + scenario.waits[-1] + oldest_age(loop) + 1


def by_action(scenario: Scenario, waits: Sequence[int], values: FloatArray, fill: float = 0.0) -> FloatArray:
    """A loop's values per wait, spread over all actions. Actions that are not the loop's get `fill`."""
    spread = np.full((len(scenario.waits), *values.shape[1:]), fill)
    spread[np.searchsorted(scenario.waits, waits)] = values
    return spread


def pack_scores(scenario: Scenario, tables: Sequence[ScoreTable]) -> FloatArray:
    packed = np.zeros(sum(block_size(scenario, loop) for loop in scenario.loops))
    start = 0
    for loop, waits, table in zip(scenario.loops, scenario.wait_sets, tables, strict=True):
        first = table.offset if table.first_offset is None else table.first_offset
        parts = [by_action(scenario, waits, values).ravel() for values in (first, table.offset, table.P)]
        block = np.concatenate(parts if table.staleness is None else [*parts, table.staleness])
        packed[start : start + len(block)] = block
        start += block_size(scenario, loop)
    return packed


@inlined
def score_parts(
    table: Pointer, network: Record, loop: Record, age: int, first: bool
) -> tuple[Pointer, Pointer, Pointer]:
    """The loop's offsets, P, and staleness from `age` on."""
    block, actions = at(table, loop.scores_at), network.actions
    staleness = at(block, actions * (2 + loop.states * loop.states) + min(age, loop.oldest))
    return at(block, 0 if first else actions), at(block, 2 * actions), staleness


@inlined
def score(n: int, parts: tuple[Pointer, Pointer, Pointer], x: Pointer, action: int, wait: int) -> float:
    offset, P, staleness = parts
    return offset[action] + (staleness[wait] - staleness[0]) + quadratic(n, at(P, action * n * n), x)


@unrolled
def best_action(
    n: int, parts: tuple[Pointer, Pointer, Pointer], x: Pointer, actions: int, waits: Pointer, mask: Pointer
) -> int:
    """The feasible action of least score; of equals, the shortest wait."""
    best, least = 0, np.inf
    for action in range(actions):
        value = score(n, parts, x, action, waits[action]) + _BARRED[mask[action] & 1]
        best, least = (action if value < least else best), min(value, least)
    return best


_BARRED = np.array([np.inf, 0.0])  # looked up by the mask, where a branch would be mispredicted


@inlined
def _own_score(episode: Episode, table: Pointer, action: int) -> float:
    """The score of an action for the deciding loop."""
    loop = record(episode.loops, episode.clock.loop)
    age = episode.clock.slot - record(episode.progress, episode.clock.loop).heard
    parts = score_parts(table, episode.network, loop, age, False)
    return score(loop.states, parts, at(episode.predicted, loop.state_at), action, episode.waits[action])


@inlined
def apply_shield(episode: Episode, table: Pointer) -> None:
    """Keep the waits with x' P_i x <= x' P_p x.

    At slot 0 wait p may be taken. The next shorter free wait (else the shortest) then stays as well, with
    all that score no worse, which keeps the MPC's choice.
    """
    period = record(episode.loops, episode.clock.loop).period_action
    fallback = -1
    for action in range(episode.network.actions):
        if episode.mask[action] and (action <= period or fallback < 0):
            fallback = action
    ceiling = max(_own_score(episode, table, period), _own_score(episode, table, fallback))
    for action in range(episode.network.actions):
        if episode.mask[action] and action != fallback:
            episode.mask[action] = _own_score(episode, table, action) <= ceiling
