"""An episode slot by slot, and the one entry to it.

No slot is booked, so a loop's `progress.next` never lies ahead. It is the slot in which the loop last sent.
"""

from typing import Any

import numpy as np

from stmpc_gym._kernel import outputs
from stmpc_gym._kernel.compiler import branchy_entry, inline, no_inline
from stmpc_gym._kernel.controller import loops
from stmpc_gym._kernel.controller.observation import observe_surprises, remaining, squash, squash_all
from stmpc_gym._kernel.controller.structures import DIVERGED, FINISHED, RUNNING
from stmpc_gym._kernel.episode import KEEP, RESET, Episode, begin, episode_at, forfeit, run_slot
from stmpc_gym._kernel.linear import wrap_angles
from stmpc_gym._kernel.pointers import Array, Pointer, at, no_vectorize, record, view
from stmpc_gym._kernel.polling.packing import Polling
from stmpc_gym._kernel.polling.rules import choose
from stmpc_gym._kernel.world.plants import input_cost, loses_command, sample_of, true_loop
from stmpc_gym._kernel.world.structures import TruePlants


@branchy_entry
def step(
    arrays: tuple,
    true_plants: Any,
    packed: tuple,
    outcome: tuple,
    starts: Array,
    scratch: Array,
    until: int,
    senders: Array,
    first: int,
) -> None:
    """Run each episode from the `first` on through one slot, in which its row of `senders` sends.

    A row may begin with RESET or KEEP instead. Then the rule chooses up to the slot `until`, and overwrites
    the row. The outcome is that of the last slot.
    """
    observations, _, costs, counts, flags = outcome
    polling = view(Polling, packed, None)
    for index in range(first, len(senders)):
        episode, true = episode_at(arrays, index), view(TruePlants, true_plants, index)
        clock, channels = episode.controller.clock, episode.model.network.channels
        row, seen = at(senders, index * channels), at(observations, index * polling.setup.observation_size)
        control_cost = sampling_cost = 0.0
        elapsed = 0
        while True:
            begun = row[0] == RESET
            if begun or (row[0] != KEEP and clock.status == RUNNING):
                if begun:
                    _begin(episode, true, at(starts, 0), starts.size)
                else:
                    sampling_cost = _send(episode, true, polling, row)
                cost = _run_slot(episode, true, polling, begun)
                if not begun:  # the first step reports slot 0 too
                    control_cost = clock.unreported_cost + cost + forfeit(episode)
                    elapsed, clock.reported_slot, cost = clock.slot - clock.reported_slot, clock.slot, 0.0
                clock.unreported_cost = cost
            _observe(episode, true, polling, seen)
            if clock.slot >= until or clock.status != RUNNING:
                break
            choose(episode.model, polling, seen, clock.slot, at(scratch, 0), row)
        costs[outputs.REWARD, index] = -(control_cost + sampling_cost)
        costs[outputs.CONTROL_COST, index] = control_cost
        costs[outputs.SAMPLING_COST, index] = sampling_cost
        counts[outputs.LOOP, index], counts[outputs.TIME, index] = 0, clock.slot
        counts[outputs.WAIT, index] = counts[outputs.ELAPSED, index] = elapsed
        flags[outputs.DIVERGED, index] = clock.status == DIVERGED
        flags[outputs.FINISHED, index] = clock.status == FINISHED
        flags[outputs.REPAIRED, index] = False


@no_inline
def _begin(episode: Episode, true: Any, starts: Pointer, given: int) -> None:
    """Start the next episode. A loop that is not seen in slot 0 counts as seen one longest wait before."""
    model, controller, _, _, _ = episode
    begin(episode, true, starts, given)
    for index in range(model.network.loops):
        progress = record(controller.progress, index)
        if record(model.loops, index).first_slot:
            progress.next = progress.heard = progress.restarted = -model.network.longest_wait
        else:
            progress.decisions = 1
            _command(episode, index)


@inline
def _send(episode: Episode, true: Any, polling: Polling, senders: Pointer) -> float:
    """Carry the senders' samples, and their commands back. Returns the sampling cost."""
    model, controller, plants, world, recording = episode
    slot, total = controller.clock.slot, 0.0
    for channel in range(model.network.channels):
        index = senders[channel]
        if index == model.network.loops or record(controller.progress, index).next == slot:
            continue
        loop, progress = record(model.loops, index), record(controller.progress, index)
        condition, waited = record(world.conditions, index), slot - progress.next
        cost = true_loop(model, index).alpha / waited
        total += cost
        condition.sampling_cost += cost
        progress.next = slot
        progress.decisions += 1

        arrives = not condition.loses
        if recording.rows:
            events = record(recording.events, slot % recording.rows * model.network.loops + index)
            events.waited, events.received = waited, arrives
        sample = sample_of(model, plants, world, true, index)
        if true is not None:
            if polling.setup.predicts and model.network.actuated:  # it is the actuator that needs the sample
                arrives &= not loses_command(record(plants.loops, index), world, index, slot)
            if arrives and max(progress.heard, progress.restarted) >= 0:
                loops.weigh_innovation(model, controller, loop, progress, sample)
        loops.receive(loops.measured(model, loop), controller, loop, progress, sample, arrives)
        if not polling.setup.predicts:
            progress.decided = slot
            _command(episode, index)
    return total


@inline
def _command(episode: Episode, index: int) -> None:
    """All of a loop's waits have the same gain here, so any of them will do."""
    model, controller, _, world, _ = episode
    loop = record(model.loops, index)
    loops.apply_gain(model, controller, loop, loop.period_action)
    record(world.conditions, index).input_cost = input_cost(model, loop, at(controller.u, loop.input_at))


@inline
def _run_slot(episode: Episode, true: Any, polling: Polling, begun: Any) -> float:
    """Returns its control cost."""
    for index in range(episode.model.network.loops if polling.setup.predicts else 0):
        _command(episode, index)
    cost, _ = run_slot(episode, true, np.bool_(True), begun)
    if episode.recording.rows:
        _complete_record(episode, episode.controller.clock.slot - 1)
    return cost


@no_inline
def _complete_record(episode: Episode, slot: int) -> None:
    """Note who has not sent in this slot, and whose command was lost."""
    model, controller, plants, world, recording = episode
    for index in range(model.network.loops):
        events = record(recording.events, slot % recording.rows * model.network.loops + index)
        has_sent = slot > 0 and record(controller.progress, index).next == slot
        events.waited *= has_sent
        events.command_lost = has_sent and loses_command(record(plants.loops, index), world, index, slot)


@inline
def _observe(episode: Episode, true: Any, polling: Polling, out: Pointer) -> None:
    model, controller, _, _, _ = episode
    network, setup, slot = model.network, polling.setup, controller.clock.slot
    squash_all(network.states, controller.predicted, at(out, setup.predictions_at))
    squash_all(network.inputs, controller.u, at(out, setup.inputs_at))
    per_slot = 1 / network.longest_wait
    for index in range(network.loops):
        no_vectorize()
        progress = record(controller.progress, index)
        out[setup.ages_at + index] = squash((slot - max(progress.heard, progress.restarted)) * per_slot)
        out[setup.silences_at + index] = squash((slot - progress.next) * per_slot)
    out[setup.remaining_at] = remaining(model, slot)
    observe_surprises(model, controller, at(out, setup.surprises_at))
    for index in range(network.loops if network.delivers else 0):
        loop = record(model.loops, index)
        out[setup.delivery_at + index] = 1 - model.numbers[loop.losses + slot % loop.loss_cycle]
    for index in range(network.loops if setup.shows_errors else 0):
        _observe_error(episode, true, index, at(out, setup.errors_at))


@inline
def _observe_error(episode: Episode, true: Any, index: int, out: Pointer) -> None:
    model, controller, plants, world, _ = episode
    loop, error = record(model.loops, index), controller.scratch
    sample = sample_of(model, plants, world, true, index)
    for i in range(loop.states):
        no_vectorize()
        error[i] = sample[i] - controller.predicted[loop.state_at + i] if i < loop.plant_states else 0.0
    wrap_angles(loop.angle_count, at(model.numbers, loop.angles), error)
    squash_all(loop.states, error, at(out, loop.state_at))
