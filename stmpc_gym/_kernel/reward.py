"""The advantage reward.

Where the world differs from the design model, corrections keep its sum equal to the true cost. A decision is
charged for its clipped input, and for the noise of the regime that it is taken in. Each slot is then charged
for what turned out otherwise: a change of regime, the plant's deviation, a trip, a lost command. What a
loop's best period would cost in each slot's regime is left out, since no action changes it.

Under setpoints, a step can move a booking after its decision was charged. So there the reward is the true
cost, plus the change of a potential: what all loops are expected to cost from now on. What a step would cost
a loop that decides at once is left out, since no action changes it either.
"""

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.costs import advantages, loss_cost, staleness, wait_cost
from stmpc_gym._kernel.controller.setpoints import aims_of, steady_state
from stmpc_gym._kernel.controller.structures import RUNNING, Controller, Model
from stmpc_gym._kernel.linear import quadratic
from stmpc_gym._kernel.pointers import Pointer, at, int64, record
from stmpc_gym._kernel.schedulers.forecast import best_rate, held_cost, rate_change, saturation_cost
from stmpc_gym._kernel.world.plants import buffers_of
from stmpc_gym._kernel.world.setpoints import true_errors
from stmpc_gym._kernel.world.structures import Plants, TruePlants, World


@inline
def advantage(model: Model, controller: Controller, action: int) -> float:
    """Of the deciding loop's action, in the design model."""
    clock = controller.clock
    loop, age = record(model.loops, clock.loop), clock.slot - record(controller.progress, clock.loop).heard
    n, table = loop.states, advantages(model, loop, age, model.network.horizon - clock.slot)
    state_cost = quadratic(n, at(table.P, action * n * n), at(controller.predicted, loop.state_at))
    cost = wait_cost(table, action, model.waits[action], 1.0, state_cost)
    return (
        cost + loss_cost(model, loop, age, table.left, model.waits[action])
        if model.network.delivers
        else cost
    )


@inline
def idle_charge(model: Model, controller: Controller, since: int) -> float:
    """The price of the transmissions that nobody booked in the slots after `since`, up to the clock's."""
    network, slot = model.network, controller.clock.slot
    idle = (min(slot, network.horizon - 1) - since) * network.channels
    if since < slot < network.horizon:
        for index in range(network.loops):
            idle -= record(controller.progress, index).next == slot
    return idle * network.slot_price


@no_inline
def correct_decision(
    model: Model, controller: Controller, plants: Plants, world: World, true: TruePlants, action: int
) -> None:
    index, left = controller.clock.loop, model.network.horizon - controller.clock.slot
    loop, plant = record(model.loops, index), record(plants.loops, index)
    condition = record(world.conditions, index)
    level, slots = plant.rough_level if condition.rough else plant.calm_level, min(model.waits[action], left)
    noise, buffers = staleness(advantages(model, loop, int64(0), left), slots)[slots], buffers_of(true)
    condition.assumed_level = level
    condition.correction += (level - 1) * noise - slots * rate_change(model, loop, level)
    x = at(controller.predicted, loop.state_at)
    condition.correction += saturation_cost(
        model, loop, x, action, left, buffers.input_error, buffers.u, buffers.held, buffers.trial
    )


@no_inline
def correct_slot(
    model: Model, controller: Controller, plants: Plants, world: World, true: TruePlants, index: int
) -> None:
    loop, plant = record(model.loops, index), record(plants.loops, index)
    condition = record(world.conditions, index)
    slot, level, assumed = controller.clock.slot + 1, condition.level, condition.assumed_level
    left = model.network.horizon - slot
    wait = min(record(controller.progress, index).next - slot, left)
    if level != assumed:
        stale = staleness(advantages(model, loop, int64(0), left), wait)
        condition.correction += (level - assumed) * (stale[wait + 1] - stale[wait])
        condition.correction -= rate_change(model, loop, level) - rate_change(model, loop, assumed)
    x, u, buffers = at(world.x, loop.state_at), at(controller.u, loop.input_at), buffers_of(true)
    if condition.tripped:
        expected = held_cost(model, loop, buffers.expected, buffers.held, wait, left, buffers.trial)
        condition.correction += plant.trip_cost - expected
    elif plant.function or loop.angle_count or true.parameters[plant.parameter_at] != 1:
        expected = held_cost(model, loop, buffers.expected, u, wait, left, buffers.trial)
        condition.correction += held_cost(model, loop, x, u, wait, left, buffers.trial) - expected


@no_inline
def correct_command(
    model: Model, controller: Controller, world: World, true: TruePlants, index: int, old: Pointer
) -> None:
    """The decision was charged for its own input, but the `old` one is held."""
    loop, slot = record(model.loops, index), controller.clock.slot
    wait, left = record(controller.progress, index).next - slot, model.network.horizon - slot
    x, u, scratch = at(world.x, loop.state_at), at(controller.u, loop.input_at), buffers_of(true).trial
    charged = held_cost(model, loop, x, u, wait, left, scratch)
    record(world.conditions, index).correction += (
        held_cost(model, loop, x, old, wait, left, scratch) - charged
    )


@no_inline
def collect_corrections(model: Model, world: World) -> float:
    total = 0.0
    for index in range(model.network.loops):
        total += record(world.conditions, index).correction
        record(world.conditions, index).correction = 0.0
    return total


@no_inline
def potential_of_all(model: Model, controller: Controller, world: World, true: TruePlants) -> float:
    """What the loops are expected to cost up to their next samples, and at their best periods from there.

    Those periods pay the price of their slots, and so does each booking. The price of all slots that are
    left is taken off, so a loop that books sooner is charged for what the others lose.
    """
    network, clock = model.network, controller.clock
    if clock.status != RUNNING:
        return 0.0
    buffers = buffers_of(true)
    left = network.horizon - clock.slot
    total = -network.slot_price * network.channels * left
    for index in range(network.loops):
        loop, progress = record(model.loops, index), record(controller.progress, index)
        true_errors(model, world, true, loop, controller.u)
        wait = min(progress.next - clock.slot, left, loop.longest_wait)
        total += held_cost(model, loop, buffers.state_error, buffers.input_error, wait, left, buffers.trial)
        total += staleness(advantages(model, loop, int64(0), left), wait)[wait]
        total += best_rate(model, loop, 1.0) * (left - wait) + network.slot_price * (wait < left)
    return total


@no_inline
def potential_of_step(
    model: Model, controller: Controller, true: TruePlants, index: int, setpoint: Pointer
) -> float:
    """Before `take_setpoint`: what this step would cost a loop that is at rest, and decides at once."""
    loop, buffers = record(model.loops, index), buffers_of(true)
    known = at(aims_of(model, controller).setpoints, loop.state_at)
    change, x, u = buffers.deviation, buffers.state_error, buffers.input_error
    for i in range(loop.tracked):
        change[i] = setpoint[i] - known[i]
    steady_state(model, loop, change, x, u)
    left = model.network.horizon - controller.clock.slot
    return held_cost(model, loop, x, u, int64(0), left, buffers.trial)
