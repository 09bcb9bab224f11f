"""What a wait is expected to cost, and deciding by that: the lookup table's choice, and the shield."""

from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import inline, unrolled
from stmpc_gym._kernel.controller.observation import as_observed
from stmpc_gym._kernel.controller.setpoints import state_errors
from stmpc_gym._kernel.controller.structures import Controller, Model
from stmpc_gym._kernel.linear import quadratic
from stmpc_gym._kernel.pointers import Pointer, Record, at, int64, record

_BARRED = np.array([np.inf, 0.0])  # looked up by the mask, where a branch would be mispredicted


class CostTable(NamedTuple):
    """One loop's costs at one decision."""

    offset: Pointer  # (actions,)
    P: Pointer  # (actions, states, states)
    staleness: Pointer  # (stages, ages), from the sample's age on
    ages: int
    last_stage: int
    left: int  # slots to the horizon


@inline
def scores(model: Model, loop: Record, age: int, first: bool) -> CostTable:
    """A lookup scheduler's table. It has one stage, and the horizon is out of its sight."""
    offset = at(model.numbers, loop.score_first_offset if first else loop.score_offset)
    stale = at(model.numbers, loop.score_staleness + min(age, loop.oldest_scored))
    return CostTable(offset, at(model.numbers, loop.score_P), stale, 0, 0, 2**63 - 1)


@inline
def advantages(model: Model, loop: Record, age: int, left: int) -> CostTable:
    network = model.network
    first = min(left, network.last_stage) * network.actions
    offset, P = loop.advantage_offset + first, loop.advantage_P + first * loop.states * loop.states
    stale = at(model.numbers, loop.advantage_staleness + min(age, loop.oldest))
    return CostTable(
        at(model.numbers, offset), at(model.numbers, P), stale, loop.ages, network.last_stage, left
    )


@inline
def usual_advantages(model: Model, loop: Record, left: int) -> Pointer:
    """(actions,): their mean over typical fresh samples."""
    return at(model.numbers, loop.usual + min(left, model.network.last_stage) * model.network.actions)


@inline
def staleness(table: CostTable, slots: int) -> Pointer:
    """By further age, what the noise has cost and is yet to cost, as it is reckoned `slots` from now."""
    return at(table.staleness, min(table.left - slots, table.last_stage) * table.ages)


@inline
def wait_cost(table: CostTable, action: int, wait: int, level: float, state_cost: float) -> float:
    """With `level` times the usual noise. `state_cost` is x'Px for this action's P, or its expectation."""
    slots = min(wait, table.left)
    before, after = staleness(table, int64(0))[0], staleness(table, slots)[slots]
    return table.offset[action] + level * after - level * before + state_cost


@inline
def loss_cost(model: Model, loop: Record, age: int, left: int, wait: int) -> float:
    """What a wait's advantage gains where loss depends on the slot; see SlotCosts."""
    lost = at(model.numbers, loop.lost_cost)
    values = at(model.numbers, loop.slot_values)
    age = min(age, loop.oldest)
    slot = model.network.horizon - left
    cost = -lost[age] - values[slot % loop.value_cycle] - min(wait, left) * loop.loss_rate
    if wait < left:
        chance = model.numbers[loop.losses + (slot + wait) % loop.loss_cycle]
        cost += chance * lost[age + wait] + values[(slot + wait) % loop.value_cycle]
    return cost


@unrolled
def best_action(n: int, model: Model, table: CostTable, x: Pointer, mask: Pointer) -> int:
    """The feasible action of least score; of equals, the shortest wait.

    Under the MPC's scores, this is the choice in the paper's Algorithms 1 and 2.
    """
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
    errors = at(state_errors(model, controller), loop.state_at)
    i = 0
    while i < loop.states:
        x[i] = as_observed(errors[i])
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
    n, P = loop.states, at(model.numbers, loop.shield_P)
    x = at(state_errors(model, controller), loop.state_at)
    for action in range(model.network.actions):
        if mask[action] and (action <= loop.period_action or fallback < 0):
            fallback = action
    ceiling = max(
        quadratic(n, at(P, loop.period_action * n * n), x), quadratic(n, at(P, fallback * n * n), x)
    )
    for action in range(model.network.actions):
        if mask[action] and action != fallback:
            mask[action] = quadratic(n, at(P, action * n * n), x) <= ceiling
