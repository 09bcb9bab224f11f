"""The expected cost of each wait, looked up in packed advantage tables.

A loop has a page per stage, with its usual advantages, offsets, P and staleness.
"""

from stmpc_gym._kernel.compiler import Pointer, Record, at, inlined, record
from stmpc_gym._kernel.linear import quadratic
from stmpc_gym._kernel.structures import Episode


@inlined
def page(tables: Pointer, network: Record, loop: Record, left: int) -> Pointer:
    """The loop's page for `left` slots to go. It starts with the usual advantages."""
    size = network.actions * (2 + loop.states * loop.states) + network.longest_wait + loop.oldest + 1
    return at(tables, loop.advantage_at + min(left, network.last_stage) * size)


@inlined
def state_weight(tables: Pointer, network: Record, loop: Record, left: int, action: int) -> Pointer:
    return at(page(tables, network, loop, left), 2 * network.actions + action * loop.states * loop.states)


@inlined
def advantage_at_rest(
    tables: Pointer, network: Record, loop: Record, left: int, age: int, action: int, wait: int
) -> float:
    """The part of an advantage that does not depend on the state."""
    slots, now = min(wait, left), page(tables, network, loop, left)
    stale = network.actions * (2 + loop.states * loop.states) + min(age, loop.oldest)
    return (
        now[network.actions + action] + page(tables, network, loop, left - slots)[stale + slots] - now[stale]
    )


@inlined
def own_advantage(episode: Episode, tables: Pointer, action: int) -> float:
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
