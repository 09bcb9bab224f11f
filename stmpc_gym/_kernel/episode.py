"""An episode from decision to decision. Every way of running one calls these functions."""

from typing import Any

from stmpc_gym._kernel.calendar import book, complete_start, offer_waits, shifted
from stmpc_gym._kernel.compiler import Pointer, at, called, inlined, int64, record
from stmpc_gym._kernel.dynamics import advance_loop, hold_input, start_loop
from stmpc_gym._kernel.random import derive
from stmpc_gym._kernel.scoring import apply_shield
from stmpc_gym._kernel.structures import DIVERGED, FINISHED, RUNNING, Episode, Model
from stmpc_gym._kernel.surplus import after_slot
from stmpc_gym._kernel.world import World, start_world


@called
def begin(episode: Episode, world: Any, starts: Pointer, given: int) -> None:
    """Start the next episode of this episode's key, with the first `given` states from `starts`.

    `offer` must follow.
    """
    episode.streams[0] = derive(episode.streams[0], int64(0))
    episode.clock.status, episode.clock.slot, episode.clock.loop = RUNNING, 0, 0
    for cell in range(episode.network.cells):
        episode.calendar[cell] = 0
    for index in range(episode.network.loops):
        start_loop(episode, index)
    for i in range(given):
        episode.x[i] = episode.predicted[i] = starts[i]
    if world is not None:
        start_world(episode, world)


@inlined
def offer(episode: Episode, shield: Pointer) -> None:
    """Work out the deciding loop's mask."""
    offer_waits(episode)
    if episode.network.shielded:
        apply_shield(episode, shield)


@inlined
def decide(episode: Episode, world: Any, action: int) -> float:
    """Apply a feasible action: hold its input and book its slot. Returns the sampling cost."""
    index, wait = episode.clock.loop, episode.waits[action]
    loop, progress = record(episode.loops, index), record(episode.progress, index)
    progress.input_cost = hold_input(loop.states, episode, world, loop, action)
    progress.phase = shifted(loop, progress.phase, episode.shifts[index * episode.network.actions + action])
    book(episode, loop, progress.phase, int64(1))
    if episode.network.search_budget and progress.next == 0:
        complete_start(episode, int64(1))
    progress.next += wait
    progress.decisions += 1
    cost = loop.alpha / wait
    progress.sampling_cost += cost
    return cost


@inlined
def run_to_decision(episode: Episode, world: Any, model: Model, observed: Any) -> float:
    """Run all plants until a loop is due or the episode ends. Returns the control cost on the way."""
    network, clock = episode.network, episode.clock
    due, cost = record(episode.progress, clock.loop).follower, 0.0
    while due == network.loops and clock.status == RUNNING:
        if episode.trace_rows:
            _record_slot(episode, world)
        diverged = -1
        for index in range(network.loops - 1, -1, -1):
            stage, in_bounds = advance_loop(
                record(episode.loops, index).states, episode, world, index, observed
            )
            if world is not None:
                _account(episode, world, model, index)
            cost += stage
            diverged = diverged if in_bounds else index
            progress = record(episode.progress, index)
            progress.follower, due = due, index if progress.next == clock.slot + 1 else due
        clock.slot += 1
        if clock.slot == network.horizon:
            clock.status = FINISHED
        elif diverged >= 0:
            clock.status = DIVERGED
            record(episode.progress, diverged).control_cost += forfeit(episode)
    clock.loop = due if due < network.loops else _next_due(episode)
    return cost


@inlined
def forfeit(episode: Episode) -> float:
    """The charge for the slots that an episode gives up by diverging."""
    left = episode.network.horizon - episode.clock.slot
    return left * episode.network.divergence_cost if episode.clock.status == DIVERGED else 0.0


@inlined
def _next_due(episode: Episode) -> int:
    due = 0
    for index in range(1, episode.network.loops):
        if record(episode.progress, index).next < record(episode.progress, due).next:
            due = index
    return due


@inlined
def _row(episode: Episode, flags: int) -> Pointer:
    network = episode.network
    return at(
        episode.trace, episode.clock.slot % episode.trace_rows * (network.states + network.inputs + flags)
    )


@inlined
def _record_slot(episode: Episode, world: Any) -> None:
    row = _row(episode, int64(0) if world is None else 2 * episode.network.loops)
    for i in range(episode.network.states):
        row[i] = episode.x[i]
    for i in range(episode.network.inputs):
        row[episode.network.states + i] = episode.u[i]


@called
def _account(episode: Episode, world: World, model: Model, index: int) -> None:
    """Note in the trace and in the advantage reward what the world has just done to a loop."""
    network, real, hidden = episode.network, record(world.loops, index), record(world.hidden, index)
    if episode.trace_rows:
        flags = at(_row(episode, 2 * network.loops), network.states + network.inputs)
        flags[index] = hidden.level > real.calm_level
        flags[network.loops + index] = hidden.tripped > episode.clock.slot
    if network.shaped and network.surprises:
        after_slot(episode, world, model, index)
