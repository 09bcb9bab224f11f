"""Score tables inside the kernel.

A loop's packed block holds the offsets at slot 0, the later offsets, P, and the staleness.
"""

import numpy as np

from stmpc_gym._kernel.compiler import Pointer, Record, at, inlined, record, unrolled
from stmpc_gym._kernel.linear import quadratic
from stmpc_gym._kernel.structures import Episode


@inlined
def score_parts(
    table: Pointer, network: Record, loop: Record, age: int, first: bool
) -> tuple[Pointer, Pointer, Pointer]:
    """The loop's offsets, P, and staleness from `age` on."""
    block, actions = at(table, loop.scores_at), network.actions
    staleness = at(block, actions * (2 + loop.states * loop.states) + min(age, loop.oldest_scored))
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
    parts = score_parts(table, episode.network, loop, age, episode.clock.slot < 0)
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
