"""Deciding by a lookup table, and the shield."""

import numpy as np

from stmpc_gym._kernel.compiler import inline, unrolled
from stmpc_gym._kernel.controller.costs import CostTable, scores, wait_cost
from stmpc_gym._kernel.controller.observation import as_observed
from stmpc_gym._kernel.controller.structures import Controller, Model
from stmpc_gym._kernel.linear import quadratic
from stmpc_gym._kernel.pointers import Pointer, at, record

_BARRED = np.array([np.inf, 0.0])  # looked up by the mask, where a branch would be mispredicted


@unrolled
def best_action(n: int, model: Model, table: CostTable, x: Pointer, mask: Pointer) -> int:
    """The feasible action of least score; of equals, the shortest wait."""
    best, least = 0, np.inf
    for action in range(model.network.actions):
        state_cost = quadratic(n, at(table.P, action * n * n), x)
        value = wait_cost(table, action, model.waits[action], 1.0, state_cost) + _BARRED[mask[action] & 1]
        best, least = (action if value < least else best), value if value < least else least
    while least == np.inf and not mask[best] and best + 1 < model.network.actions:  # all scores overflow
        best += 1
    return best


@inline
def look_up(model: Model, controller: Controller) -> int:
    """The deciding loop's action under the model's scores."""
    clock, x = controller.clock, controller.scratch
    loop, age = record(model.loops, clock.loop), clock.slot - record(controller.progress, clock.loop).heard
    i = 0
    while i < loop.states:
        x[i] = as_observed(controller.predicted[loop.state_at + i])
        i += 1
    return best_action(
        loop.states, model, scores(model, loop, age, clock.slot == loop.first_slot), x, controller.mask
    )


@inline
def apply_shield(model: Model, controller: Controller) -> None:
    """Keep the waits with x' P_i x <= x' P_p x.

    At slot 0 wait p may be taken. The next shorter free wait (else the shortest) then stays as well, with
    all that score no worse, which keeps the MPC's choice.
    """
    loop, mask, fallback = record(model.loops, controller.clock.loop), controller.mask, -1
    n, x, P = loop.states, at(controller.predicted, loop.state_at), at(model.numbers, loop.shield_P)
    for action in range(model.network.actions):
        if mask[action] and (action <= loop.period_action or fallback < 0):
            fallback = action
    ceiling = max(
        quadratic(n, at(P, loop.period_action * n * n), x), quadratic(n, at(P, fallback * n * n), x)
    )
    for action in range(model.network.actions):
        if mask[action] and action != fallback:
            mask[action] = quadratic(n, at(P, action * n * n), x) <= ceiling
