"""What a wait is expected to cost. Lookup schedulers, the advantage reward and the planners all ask here."""

from typing import NamedTuple

from stmpc_gym._kernel.compiler import inline
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.pointers import Pointer, Record, at, int64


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
    return table.offset[action] + level * after - level * before + state_cost  # type: ignore[no-any-return]


@inline
def loss_cost(model: Model, loop: Record, age: int, left: int, wait: int) -> float:
    """What a wait's advantage gains where loss depends on the slot; see design/_slot_loss.py."""
    lost = at(model.numbers, loop.lost_cost)
    values = at(model.numbers, loop.slot_values)
    age = min(age, loop.oldest)
    slot = model.network.horizon - left
    cost = -lost[age] - values[slot % loop.value_cycle] - min(wait, left) * loop.loss_rate
    if wait < left:
        chance = model.numbers[loop.losses + (slot + wait) % loop.loss_cycle]
        cost += chance * lost[age + wait] + values[(slot + wait) % loop.value_cycle]
    return cost  # type: ignore[no-any-return]
