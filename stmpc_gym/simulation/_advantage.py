"""Advantage tables inside the kernel.

A loop's packed block has a page per stage, with its usual advantages, offsets, P and staleness.
"""

import numpy as np

from stmpc_gym._types import FloatArray
from stmpc_gym.design._advantage import Advantage, AdvantageTable
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._compiler import Array, Pointer, Record, at, inlined, record
from stmpc_gym.simulation._dynamics import quadratic
from stmpc_gym.simulation._scoring import by_action, oldest_age
from stmpc_gym.simulation._structures import Episode


def pack_advantage(scenario: Scenario, advantage: Advantage) -> tuple[FloatArray, list[int]]:
    """The packed tables, and where each loop's block starts."""
    starts: dict[AdvantageTable, int] = {}
    blocks, size = [], 0
    for loop, waits, table in zip(scenario.loops, scenario.wait_sets, advantage.tables, strict=True):
        if table not in starts:
            parts = [
                by_action(scenario, waits, values.swapaxes(0, 1), fill)
                .swapaxes(0, 1)
                .reshape(len(values), -1)
                for values, fill in ((table.usual, np.inf), (table.offset, np.inf), (table.P, 0.0))
            ]
            missing = scenario.waits[-1] + oldest_age(loop) + 1 - table.staleness.shape[1]
            blocks.append(np.hstack([*parts, np.pad(table.staleness, ((0, 0), (0, missing)))]).ravel())
            starts[table], size = size, size + len(blocks[-1])
    return np.concatenate(blocks), [starts[table] for table in advantage.tables]


@inlined
def page(tables: Array, network: Record, loop: Record, left: int) -> Pointer:
    """The loop's page for `left` slots to go. It starts with the usual advantages."""
    size = network.actions * (2 + loop.states * loop.states) + network.longest_wait + loop.oldest + 1
    return at(tables, loop.advantage_at + min(left, network.last_stage) * size)


@inlined
def state_weight(tables: Array, network: Record, loop: Record, left: int, action: int) -> Pointer:
    return at(page(tables, network, loop, left), 2 * network.actions + action * loop.states * loop.states)


@inlined
def advantage_at_rest(
    tables: Array, network: Record, loop: Record, left: int, age: int, action: int, wait: int
) -> float:
    """The part of an advantage that does not depend on the state."""
    slots, now = min(wait, left), page(tables, network, loop, left)
    stale = network.actions * (2 + loop.states * loop.states) + min(age, loop.oldest)
    return (
        now[network.actions + action] + page(tables, network, loop, left - slots)[stale + slots] - now[stale]
    )


@inlined
def own_advantage(episode: Episode, tables: Array, action: int) -> float:
    network, clock = episode.network, episode.clock
    loop, left = record(episode.loops, clock.loop), network.horizon - clock.slot
    age, x = clock.slot - record(episode.progress, clock.loop).heard, at(episode.predicted, loop.state_at)
    at_rest = advantage_at_rest(tables, network, loop, left, age, action, episode.waits[action])
    return at_rest + quadratic(loop.states, state_weight(tables, network, loop, left, action), x)


@inlined
def idle_charge(episode: Episode, since: int) -> float:
    """The price of the transmissions that nobody booked in the slots after `since`, up to the clock's."""
    network, slot = episode.network, episode.clock.slot
    idle = (min(slot, network.horizon - 1) - since) * network.channels
    if since < slot < network.horizon:
        for index in range(network.loops):
            idle -= record(episode.progress, index).next == slot
    return idle * network.slot_price
