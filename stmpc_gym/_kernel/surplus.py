"""What the advantage reward adds where the world differs, so that its sum still follows the true cost.

A decision is charged for its clipped input, and for the noise of the regime that it is taken in. Each slot
is then charged for what turned out otherwise: a change of regime, the plant's deviation, a trip. What a
loop's best period would cost in each slot's regime is left out, since no action changes it.
"""

from stmpc_gym._kernel.advantage import page
from stmpc_gym._kernel.compiler import Pointer, Record, at, called, inlined, record
from stmpc_gym._kernel.strain import outlook, rate_change, saturation
from stmpc_gym._kernel.structures import Episode, Model
from stmpc_gym._kernel.world import World


@called
def at_decision(episode: Episode, world: World, model: Model, action: int) -> None:
    if not episode.network.surprises:
        return
    index, left = episode.clock.loop, episode.network.horizon - episode.clock.slot
    loop, real, hidden = record(episode.loops, index), record(world.loops, index), record(world.hidden, index)
    level, slots = real.rough_level if hidden.rough else real.calm_level, min(episode.waits[action], left)
    hidden.assumed_level = level
    hidden.owed += (level - 1) * _staleness(model, loop, left - slots)[slots] - slots * rate_change(
        model, loop, level
    )
    hidden.owed += saturation(model, loop, at(episode.predicted, loop.state_at), action, left, world.buffers)


@called
def after_slot(episode: Episode, world: World, model: Model, index: int) -> None:
    loop, real, hidden = record(episode.loops, index), record(world.loops, index), record(world.hidden, index)
    slot = episode.clock.slot + 1
    left = episode.network.horizon - slot
    wait = min(record(episode.progress, index).next - slot, left)
    if hidden.level != hidden.assumed_level:
        stale = _staleness(model, loop, left - wait)
        hidden.owed += (hidden.level - hidden.assumed_level) * (stale[wait + 1] - stale[wait])
        hidden.owed -= rate_change(model, loop, hidden.level) - rate_change(model, loop, hidden.assumed_level)
    expected = at(world.buffers, world.width)
    held = at(world.buffers, 2 * world.width)
    scratch = at(world.buffers, 3 * world.width)
    true, u = at(episode.x, loop.state_at), at(episode.u, loop.input_at)
    if hidden.tripped == slot:
        hidden.owed += real.trip_cost - outlook(model, loop, expected, held, wait, left, scratch)
    elif world.functions[index] or world.values[real.parameter_at] != 1:
        hidden.owed += outlook(model, loop, true, u, wait, left, scratch) - outlook(
            model, loop, expected, u, wait, left, scratch
        )


@called
def collect(episode: Episode, world: World) -> float:
    total = 0.0
    for index in range(episode.network.loops):
        total += record(world.hidden, index).owed
        record(world.hidden, index).owed = 0.0
    return total


@inlined
def _staleness(model: Model, loop: Record, left: int) -> Pointer:
    network = record(model.network, 0)
    return at(page(model.advantage, network, loop, left), network.actions * (2 + loop.states * loop.states))
