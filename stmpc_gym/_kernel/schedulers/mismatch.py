"""What a wait costs beyond the design model: under more or less noise, and at an input's limit."""

import math

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.loops import clip, feedback
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.linear import dot, quadratic
from stmpc_gym._kernel.pointers import Pointer, Record, at


@no_inline
def rate_change(model: Model, loop: Record, level: float) -> float:
    """How much more the loop's best period costs per slot with `level` times its mean noise."""
    noisy, usual, now = at(model.numbers, loop.noisy), math.inf, math.inf
    for action in range(model.network.actions):
        wait = model.waits[action]
        if noisy[action] < math.inf:
            fixed = loop.alpha / wait + model.network.slot_price
            usual = min(usual, (fixed + noisy[action]) / wait)
            now = min(now, (fixed + level * noisy[action]) / wait)
    return now - usual


@inline
def state_after(model: Model, loop: Record, x: Pointer, u: Pointer, slots: int, after: Pointer) -> None:
    """Where holding u for some slots leads from x, without noise."""
    n, m = loop.states, loop.inputs
    A, B = at(model.numbers, loop.lifted_A + slots * n * n), at(model.numbers, loop.lifted_B + slots * n * m)
    for i in range(n):
        after[i] = dot(n, at(A, i * n), x) + dot(m, at(B, i * m), u)


@no_inline
def held_cost(
    model: Model, loop: Record, x: Pointer, u: Pointer, wait: int, left: int, after: Pointer
) -> float:
    """What holding u for `wait` slots from x costs without noise, with the potential of the state `after`."""
    n, m, slots, numbers = loop.states, loop.inputs, min(wait, left), model.numbers
    total = quadratic(n, at(numbers, loop.lifted_Q + slots * n * n), x)
    total += quadratic(m, at(numbers, loop.lifted_R + slots * m * m), u)
    for i in range(n):
        total += 2 * x[i] * dot(m, at(numbers, loop.lifted_N + (slots * n + i) * m), u)
    state_after(model, loop, x, u, slots, after)
    return total + quadratic(
        n, at(numbers, loop.potential + min(left - slots, model.network.last_stage) * n * n), after
    )


@inline
def saturation_cost(
    model: Model,
    loop: Record,
    x: Pointer,
    action: int,
    left: int,
    wanted: Pointer,
    u: Pointer,
    after: Pointer,
) -> float:
    """What clipping adds to this action's cost. The last three are buffers, for two inputs and a state."""
    if not loop.limited:
        return 0.0
    feedback(loop.states, model, loop, action, x, wanted)
    if not clip(model, loop, wanted, u):
        return 0.0
    wait = model.waits[action]
    return held_cost(model, loop, x, u, wait, left, after) - held_cost(
        model, loop, x, wanted, wait, left, after
    )
