"""The expected cost of each wait, looked up in packed advantage tables.

A loop has a page per stage, with its usual advantages, offsets, P and staleness.
"""

import numpy as np

from stmpc_gym._kernel.compiler import Array, Pointer, Record, at, called, entry, inlined, record, unrolled
from stmpc_gym._kernel.dynamics import dot, quadratic
from stmpc_gym._kernel.observation import Seen, age_of, read, unsquash
from stmpc_gym._kernel.structures import Episode, Model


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


@called
def expect(model: Model, seen: Seen, index: int, countdown: int, out: Pointer, scratch: Array) -> None:
    """The expected advantages of a loop's decision in `countdown` slots, from its prediction and the noise.

    `scratch` holds a state twice, and an input.
    """
    network, loop, tables = model.network[0], record(model.loops, index), model.advantage
    n, m, countdown = loop.states, loop.inputs, min(countdown, loop.longest_wait)
    x, now, u = at(scratch, 0), at(scratch, n), at(scratch, 2 * n)
    for i in range(n):
        now[i] = unsquash(seen.predictions[loop.state_at + i])
    for i in range(m):
        u[i] = unsquash(seen.inputs[loop.input_at + i])
    size = n * (2 * n + m)  # of A, B and W over one wait
    lifted = at(tables, loop.lifted_at + countdown * size)
    for i in range(n):
        x[i] = dot(n, at(lifted, i * n), now) + dot(m, at(lifted, n * n + i * m), u)
    age, unseen = age_of(network, seen, index), 0
    if countdown > 0:  # the sample is yet to come, and is expected to arrive
        age, unseen = 0, min(age + countdown, loop.longest_wait)
    W, left = at(tables, loop.lifted_at + unseen * size + n * (n + m)), max(seen.left - countdown, 0)
    _weigh(n, model, loop, left, age, x, W, out)


@unrolled
def _weigh(
    n: int, model: Model, loop: Record, left: int, age: int, x: Pointer, W: Pointer, out: Pointer
) -> None:
    network, tables = model.network[0], model.advantage
    for action in range(network.actions):
        P = state_weight(tables, network, loop, left, action)
        at_rest = advantage_at_rest(tables, network, loop, left, age, action, at(model.waits, 0)[action])
        out[action] = at_rest + quadratic(n, P, x) + dot(n * n, P, W)


@entry
def wait_costs(constants: tuple, observations: Array, scratch: Array, out: Array) -> None:
    """Each wait's advantage to the deciding loop."""
    model = Model(*constants)
    for row in range(len(out)):
        seen = read(model.network[0], observations, row)
        expect(model, seen, seen.loop, np.int64(0), at(out, row * out.shape[1]), scratch)
