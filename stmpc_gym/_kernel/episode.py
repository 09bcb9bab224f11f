"""An episode from decision to decision, with the controller and the world joined; and the two entries to it.

The entries trust their arguments. Their `arrays` holds an Episode's parts as plain tuples, since numba works
out a named tuple's type in Python.
"""

from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._kernel import outputs
from stmpc_gym._kernel.compiler import always_inline, branchy_entry, entry, inline, no_inline, unrolled
from stmpc_gym._kernel.controller import loops
from stmpc_gym._kernel.controller.calendar import nearest_feasible
from stmpc_gym._kernel.controller.costs import look_up
from stmpc_gym._kernel.controller.loops import offer
from stmpc_gym._kernel.controller.observation import observe, observe_steady_states
from stmpc_gym._kernel.controller.samples import observe_samples
from stmpc_gym._kernel.controller.setpoints import aim, take_setpoint
from stmpc_gym._kernel.controller.structures import DIVERGED, FINISHED, RUNNING, Controller, Model
from stmpc_gym._kernel.linear import propagate, quadratic
from stmpc_gym._kernel.outputs import Recording
from stmpc_gym._kernel.pointers import Array, Pointer, at, int64, no_vectorize, record, view
from stmpc_gym._kernel.reward import (
    advantage,
    collect_corrections,
    correct_command,
    correct_decision,
    correct_slot,
    idle_charge,
    potential_of_all,
    potential_of_step,
)
from stmpc_gym._kernel.world.integration import nominal_slot
from stmpc_gym._kernel.world.plants import (
    actuate,
    actuators_of,
    buffers_of,
    deviate,
    disturb,
    input_cost,
    is_saturated,
    link_delivers,
    loses_command,
    measure,
    sample_of,
    settle,
    start_true_plants,
    start_world,
    true_loop,
)
from stmpc_gym._kernel.world.setpoints import start_setpoints, step_setpoint, targets_of, tracking_cost
from stmpc_gym._kernel.world.structures import STREAMS, Plants, TruePlants, World

RESET, KEEP = -1, -2  # in place of an action: start the next episode, or leave this one as it is


class Episode(NamedTuple):
    """The two halves of the kernel, each with its constants and its state.

    Its `TruePlants` are passed beside it, as None where all plants are linear. numba leaves out the code for
    None only where that is an argument.
    """

    model: Model
    controller: Controller
    plants: Plants
    world: World
    recording: Recording


@inline
def begin(episode: Episode, true: Any, starts: Pointer, given: int) -> int:
    """Start the next episode of this key, with the first `given` states from `starts`.

    Returns the loop that is due first in slot 0, for `run_to_decision`.
    """
    model, controller, plants, world, _ = episode
    start_world(model, plants, world)
    for i in range(given):
        world.x[i] = starts[i]
    if true is not None:
        start_true_plants(model, plants, world, true)
    due = loops.start(model, controller, world.x)
    if true is not None and model.network.tracks:
        start_setpoints(model, world, true)
        _step_setpoints(episode, true)
    return due


@inline
def act(episode: Episode, action: int, inputs: Pointer, given: Any) -> float:
    """Apply a feasible action. Returns the sampling cost."""
    model, controller, _, world, _ = episode
    index = controller.clock.loop
    loop, condition = record(model.loops, index), record(world.conditions, index)
    loops.decide(model, controller, action, inputs, given)
    condition.input_cost = input_cost(model, loop, at(controller.u, loop.input_at))
    cost = true_loop(model, index).alpha / model.waits[action]
    condition.sampling_cost += cost
    return cost


@inline
def run_to_decision(episode: Episode, true: Any, due: int, observed: Any, begun: Any) -> float:
    """Run all plants until a loop is due or the episode ends. Returns the control cost on the way.

    `due` is the next loop of the current slot, or the number of loops. An episode that has only just `begun`
    does not end before its first decision.
    """
    model, controller, _, _, _ = episode
    network, clock = model.network, controller.clock
    cost = 0.0
    while due == network.loops and clock.status == RUNNING:
        slot_cost, due = run_slot(episode, true, observed, begun)
        cost += slot_cost
    clock.loop = due if due < network.loops else loops.next_due(model, controller)
    return cost


@inline
def run_slot(episode: Episode, true: Any, observed: Any, begun: Any) -> tuple[float, int]:
    """Run all plants through one slot. Returns its control cost, and the first loop that is now due."""
    model, controller, _, world, recording = episode
    network, clock = model.network, controller.clock
    if true is not None and network.actuated:
        _actuate_all(episode, true)
    if observed and recording.rows:  # a rollout records nothing, and is compiled without this
        _record_slot(episode, true)
    cost = 0.0
    due = network.loops  # nobody
    diverged = -1
    # Going backwards links each loop to the next one that is due after it.
    for index in range(network.loops - 1, -1, -1):
        stage_cost, in_bounds = _advance(record(model.loops, index).states, episode, true, index, observed)
        cost += stage_cost
        diverged = diverged if in_bounds else index
        progress = record(controller.progress, index)
        progress.follower = due
        is_due = progress.next == clock.slot + 1
        due = index if is_due else due
    clock.slot += 1
    if clock.slot == network.horizon:
        clock.status = FINISHED
    elif diverged >= 0 and not begun:
        clock.status = DIVERGED
        record(world.conditions, diverged).control_cost += forfeit(episode)
    elif true is not None and network.tracks:
        _step_setpoints(episode, true)
    return cost, due


@no_inline
def _step_setpoints(episode: Episode, true: TruePlants) -> None:
    """Before a slot's decisions: tell the controller of each new setpoint, in the order of the loops."""
    model, controller, plants, world, _ = episode
    network, clock = model.network, controller.clock
    for index in range(network.loops):
        condition = record(world.conditions, index)
        condition.woken = False
        if step_setpoint(model, plants, world, true, index, clock.slot):
            setpoint = at(targets_of(model, true).setpoints, record(model.loops, index).state_at)
            if network.shaped:
                clock.potential += potential_of_step(model, controller, true, index, setpoint)
            condition.woken = take_setpoint(model, controller, index, setpoint)


@inline
def forfeit(episode: Episode) -> float:
    """The charge for the slots that an episode gives up by diverging."""
    clock = episode.controller.clock
    left = episode.model.network.horizon - clock.slot
    return left * episode.plants.divergence_cost if clock.status == DIVERGED else 0.0


@unrolled
def _advance(n: int, episode: Episode, true: Any, index: int, observed: bool) -> tuple[float, bool]:
    """Run a loop through the clock's slot. Returns that slot's cost, and whether the state is in bounds.

    Unless `observed`, nobody reads the prediction on a perfect link before a sample replaces it.
    """
    model, controller, plants, world, _ = episode
    loop, progress = record(model.loops, index), record(controller.progress, index)
    plant, condition = record(plants.loops, index), record(world.conditions, index)
    x = at(world.x, loop.state_at)
    streams = at(world.streams, STREAMS * index)
    truth = loop
    drive = at(controller.drive, loop.state_at)  # B u
    if true is not None and model.network.actuated:
        truth = true_loop(model, index)
        drive = at(actuators_of(model, true).drive, loop.state_at)

    is_tracked = true is not None and loop.tracked > 0
    if true is not None and is_tracked:
        cost = tracking_cost(model, world, true, index)
    else:
        cost = quadratic(n, at(model.numbers, truth.Q), x) + condition.input_cost
    condition.control_cost += cost
    if controller.clock.measures:
        measure(n, world, loop, x, not is_tracked)

    level = 1.0  # of the noise
    if true is not None:
        level = deviate(model, plants, world, true, index, at(_applied(episode, true), loop.input_at))
        observed = True
    propagate(n, at(model.numbers, truth.A), x, drive, controller.scratch)
    disturb(n, plants, plant, streams, level, x)

    if true is not None and loop.angle_count:
        u = at(controller.u, loop.input_at)
        predicted = at(controller.predicted, loop.state_at)
        nominal_slot(model, plants, buffers_of(true), index, u, predicted)
    elif observed or plant.lossy:
        loops.predict(n, model, controller, loop)

    arrives = progress.next == controller.clock.slot + 1
    if plant.lossy:
        delivers = link_delivers(model, truth, plant, condition, streams, controller.clock.slot + 1)
        condition.loses = not delivers
        arrives &= delivers
    if true is None:
        loops.receive(n, controller, loop, progress, x, arrives)
    else:
        cost += _finish_true_slot(episode, true, index, arrives)
        n = loop.plant_states  # the inputs on their way have no bounds

    in_bounds = True
    for i in range(n):
        in_bounds &= abs(x[i]) <= plants.numbers[plant.limits + i]
    return cost, in_bounds


@no_inline
def _finish_true_slot(episode: Episode, true: TruePlants, index: int, arrives: bool) -> float:
    """Settle the true plant, and tell the controller of its trip and its sample. Returns the trip's cost."""
    model, controller, plants, world, recording = episode
    loop, progress = record(model.loops, index), record(controller.progress, index)
    slot = controller.clock.slot
    plant, condition = record(plants.loops, index), record(world.conditions, index)
    truth = true_loop(model, index)
    u = at(_applied(episode, true), loop.input_at)
    condition.saturated += truth.limited and is_saturated(model, truth, u)
    settle(model, plants, world, true, index, at(controller.drive, loop.state_at))
    if condition.tripped:
        for i in range(loop.inputs):
            buffers_of(true).held[i] = controller.u[loop.input_at + i]
        loops.restart(controller, loop, progress, slot + 1)
        condition.control_cost += plant.trip_cost
    if arrives:
        sample = sample_of(model, plants, world, true, index)
        loops.weigh_innovation(model, controller, loop, progress, sample)
        loops.receive(loops.measured(model, loop), controller, loop, progress, sample, arrives)
    if recording.rows:
        events = record(recording.events, slot % recording.rows * model.network.loops + index)
        events.rough = condition.level > plant.calm_level
        events.tripped = condition.tripped > 0
        events.command_lost = condition.command_lost > 0
        events.woken = condition.woken > 0
    if model.network.shaped and model.network.mismatched and not model.network.tracks:
        correct_slot(model, controller, plants, world, true, index)
    return plant.trip_cost if condition.tripped else 0.0


@no_inline
def _actuate_all(episode: Episode, true: TruePlants) -> None:
    """Deliver this slot's commands. The controller hears of a lost one now, after all have decided."""
    model, controller, plants, world, _ = episode
    slot = controller.clock.slot
    for index in range(model.network.loops):
        loop, condition = record(model.loops, index), record(world.conditions, index)
        has_decided = record(controller.progress, index).decided == slot
        plant = record(plants.loops, index)
        condition.command_lost = has_decided and loses_command(plant, world, index, slot)
        if condition.command_lost:
            old = at(actuators_of(model, true).acknowledged, loop.input_at)
            if model.network.shaped and not model.network.tracks:
                correct_command(model, controller, world, true, index, old)
            loops.keep_input(model, controller, loop, old)
        actuate(model, world, true, index, at(controller.u, loop.input_at))


@inline
def _applied(episode: Episode, true: Any) -> Pointer:
    """All loops' inputs, as their plants get them."""
    if true is not None and episode.model.network.actuated:
        return actuators_of(episode.model, true).applied
    return episode.controller.u


@inline
def _record_slot(episode: Episode, true: Any) -> None:
    network, recording = episode.model.network, episode.recording
    row = episode.controller.clock.slot % recording.rows
    for i in range(network.states):
        recording.x[row * network.states + i] = episode.world.x[i]
    for i in range(network.inputs):
        recording.u[row * network.inputs + i] = _applied(episode, true)[i]
    if true is not None and network.tracks:
        for i in range(network.states):
            recording.setpoints[row * network.states + i] = targets_of(episode.model, true).setpoints[i]


@entry
def step(
    arrays: tuple, true_plants: Any, outcome: tuple, inputs: Array, starts: Array, actions: Array, first: int
) -> None:
    """Take one action in each episode from the `first` on.

    Unless they are empty, `inputs` holds each episode's input, and `starts` the initial states for a RESET.
    """
    observations, masks, costs, counts, flags = outcome
    for index in range(first, len(actions)):
        episode = episode_at(arrays, index)
        true = view(TruePlants, true_plants, index)
        model, controller = episode.model, episode.controller
        network, clock = model.network, controller.clock
        action = actions[index]
        if action >= 0 and clock.status != RUNNING:
            action = KEEP
        decides = action >= 0

        # Apply the decision, or start an episode.
        reward = control_cost = sampling_cost = 0.0
        wait = elapsed = due = 0
        repaired = False
        if decides:
            progress = record(controller.progress, clock.loop)
            repaired = not controller.mask[action]
            if repaired:
                action = nearest_feasible(model, controller.mask, action)
                progress.repairs += 1
            if network.shaped and not network.tracks:
                reward = -_charge(episode, true, action)
            wait = model.waits[action]
            due = progress.follower
            sampling_cost = act(episode, action, at(inputs, index * inputs.shape[1]), inputs.size > 0)
        elif action == RESET:
            due = begin(episode, true, at(starts, 0), starts.size)

        # Run on to the next decision. What a reset costs is reported with the first step.
        cost = 0.0
        if action != KEEP:
            cost = run_to_decision(episode, true, due, np.bool_(True), action == RESET)
            _aim(episode, true, int64(0), network.loops)
            offer(model, controller)
        if action == RESET:
            clock.unreported_cost = cost
            _renew_potential(episode, true)
        elif decides:
            control_cost = clock.unreported_cost + cost + forfeit(episode)
            elapsed = clock.slot - clock.reported_slot
            if not network.shaped:
                reward = -(control_cost + sampling_cost)
            elif network.tracks:
                reward = -(_renew_potential(episode, true) + cost + forfeit(episode) + sampling_cost)
            else:
                reward = _settled(episode, true, reward)
            clock.unreported_cost = 0.0
            clock.reported_slot = clock.slot

        _observe(episode, true, at(observations, index * network.observation_size))
        mask = at(masks, index * network.actions)
        for i in range(network.actions):
            no_vectorize()
            mask[i] = controller.mask[i]
        costs[outputs.REWARD, index] = reward
        costs[outputs.CONTROL_COST, index] = control_cost
        costs[outputs.SAMPLING_COST, index] = sampling_cost
        counts[outputs.LOOP, index] = clock.loop
        counts[outputs.TIME, index] = clock.slot
        counts[outputs.WAIT, index] = wait
        counts[outputs.ELAPSED, index] = elapsed
        flags[outputs.DIVERGED, index] = clock.status == DIVERGED
        flags[outputs.FINISHED, index] = clock.status == FINISHED
        flags[outputs.REPAIRED, index] = repaired


@inline
def _charge(episode: Episode, true: Any, action: int) -> float:
    """The advantage reward's charge for a decision."""
    model, controller, plants, world, _ = episode
    if true is not None and model.network.mismatched:
        correct_decision(model, controller, plants, world, true, action)
    return advantage(model, controller, action)


@inline
def _settled(episode: Episode, true: Any, reward: float) -> float:
    """The advantage reward, with what has happened since the decision."""
    model, controller, _, world, _ = episode
    reward -= idle_charge(model, controller, controller.clock.reported_slot) + forfeit(episode)
    if true is not None and controller.clock.status != DIVERGED:
        reward -= collect_corrections(model, world)
    return reward


@inline
def _renew_potential(episode: Episode, true: Any) -> float:
    """For the advantage reward under setpoints. Returns by how much the potential has grown."""
    model, controller, _, world, _ = episode
    before = controller.clock.potential
    if true is not None and model.network.tracks and model.network.shaped:
        controller.clock.potential = potential_of_all(model, controller, world, true)
    return controller.clock.potential - before


@inline
def _aim(episode: Episode, true: Any, first: int, end: int) -> None:
    if true is not None and episode.model.network.tracks:
        aim(episode.model, episode.controller, first, end)


@inline
def _observe(episode: Episode, true: Any, out: Pointer) -> None:
    if episode.model.network.rows:
        observe_samples(episode.model, episode.controller, out)
        return
    observe(episode.model, episode.controller, out)
    if true is not None and episode.model.network.tracks:
        observe_steady_states(episode.model, episode.controller, out)


@branchy_entry
def roll_out(arrays: tuple, true_plants: Any, size: int, fresh: bool, until: int) -> None:
    """Run each episode under the model's scores, up to its first decision from the slot `until` on.

    If `fresh`, the next episode of each key is started first.
    """
    for index in range(size):
        episode, true = episode_at(arrays, index), view(TruePlants, true_plants, index)
        model, controller = episode.model, episode.controller
        clock = controller.clock
        begun = fresh
        due = 0
        if fresh:
            due = begin(episode, true, episode.world.x, int64(0))
        while clock.status == RUNNING and clock.slot < until:
            if not begun:
                _aim(episode, true, clock.loop, clock.loop + 1)
                offer(model, controller)
                act(episode, look_up(model, controller), controller.u, np.bool_(False))
                due = record(controller.progress, clock.loop).follower
            run_to_decision(episode, true, due, np.bool_(False), begun)
            begun = False


@always_inline
def episode_at(arrays: tuple, index: int) -> Episode:
    model, controllers, plants, worlds, recordings = arrays
    return Episode(
        view(Model, model, None),
        view(Controller, controllers, index),
        view(Plants, plants, None),
        view(World, worlds, index),
        view(Recording, recordings, index),
    )
