"""What a wait costs beyond the design model: under more or less noise, and at an input's limit.

A loop's block, at `strain_at`, holds the noisy part of each action's usual cost, its input limits, the
lifted Q, N and R per wait, and the potential per stage.
"""

import math

from stmpc_gym._kernel.compiler import Pointer, Record, at, called, inlined, record
from stmpc_gym._kernel.linear import dot, quadratic
from stmpc_gym._kernel.structures import Model


@inlined
def noisy_part(model: Model, loop: Record) -> Pointer:
    return at(model.advantage, loop.strain_at)


@called
def rate_change(model: Model, loop: Record, level: float) -> float:
    """How much more the loop's best period costs per slot with `level` times its mean noise."""
    network, noisy, usual, now = record(model.network, 0), noisy_part(model, loop), math.inf, math.inf
    for action in range(network.actions):
        wait = model.waits[action]
        if wait <= loop.longest_wait and noisy[action] < math.inf:
            fixed = loop.alpha / wait + network.slot_price
            usual = min(usual, (fixed + noisy[action]) / wait)
            now = min(now, (fixed + level * noisy[action]) / wait)
    return now - usual


@called
def outlook(
    model: Model, loop: Record, x: Pointer, u: Pointer, wait: int, left: int, scratch: Pointer
) -> float:
    """What holding u for `wait` slots from x costs without noise, with the potential that follows."""
    network, n, m, slots = record(model.network, 0), loop.states, loop.inputs, min(wait, left)
    weights = at(noisy_part(model, loop), network.actions + m)
    Q = at(weights, slots * (n * n + n * m + m * m))
    lifted = at(model.advantage, loop.lifted_at + slots * n * (2 * n + m))
    total = quadratic(n, Q, x) + quadratic(m, at(Q, n * n + n * m), u)
    for i in range(n):
        total += 2 * x[i] * dot(m, at(Q, n * n + i * m), u)
        scratch[i] = dot(n, at(lifted, i * n), x) + dot(m, at(lifted, n * n + i * m), u)
    potentials = at(weights, (loop.longest_wait + 1) * (n * n + n * m + m * m))
    return total + quadratic(n, at(potentials, min(left - slots, network.last_stage) * n * n), scratch)


@called
def saturation(model: Model, loop: Record, x: Pointer, action: int, left: int, scratch: Pointer) -> float:
    """What clipping adds to this action's cost.

    `scratch` holds two inputs and a state; the first is the input.
    """
    n, m, wait = loop.states, loop.inputs, model.waits[action]
    limits, clipped = at(noisy_part(model, loop), record(model.network, 0).actions), False
    u, wanted, rest = scratch, at(scratch, m), at(scratch, 2 * m)
    for i in range(m):
        wanted[i] = -dot(n, at(model.numbers, loop.L + (action * m + i) * n), x)
        u[i] = min(max(wanted[i], -limits[i]), limits[i])
        clipped |= u[i] != wanted[i]
    if not clipped:
        return 0.0
    return outlook(model, loop, x, u, wait, left, rest) - outlook(model, loop, x, wanted, wait, left, rest)
