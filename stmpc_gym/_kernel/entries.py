"""The compiled functions that run episodes. They trust their arguments.

`arrays` holds an Episode's parts as plain tuples, since numba works out a named tuple's type in Python.
"""

from typing import Any

import numpy as np

from stmpc_gym._kernel import outputs
from stmpc_gym._kernel.compiler import always_inline, entry, inline
from stmpc_gym._kernel.controller.calendar import nearest_feasible
from stmpc_gym._kernel.controller.lookup import look_up
from stmpc_gym._kernel.controller.loops import offer
from stmpc_gym._kernel.controller.observation import observe
from stmpc_gym._kernel.controller.structures import DIVERGED, FINISHED, RUNNING, Controller, Model
from stmpc_gym._kernel.episode import Episode, act, begin, forfeit, run_to_decision
from stmpc_gym._kernel.outputs import Recording
from stmpc_gym._kernel.pointers import Array, at, int64, no_vectorize, record, view
from stmpc_gym._kernel.reward import advantage, collect_corrections, correct_decision, idle_charge
from stmpc_gym._kernel.world.structures import Plants, TruePlants, World

RESET, KEEP = -1, -2  # in place of an action: start the next episode, or leave this one as it is


@entry
def step(
    arrays: tuple, true_plants: Any, outcome: tuple, actions: Array, inputs: Array, starts: Array
) -> None:
    """Take one action in each episode.

    Unless they are empty, `inputs` holds each episode's input, and `starts` the initial states for a RESET.
    """
    observations, masks, costs, counts, flags = outcome
    for index in range(len(actions)):
        episode, true, action = _episode(arrays, index), view(TruePlants, true_plants, index), actions[index]
        model, controller = episode.model, episode.controller
        clock = controller.clock
        if action >= 0 and clock.status != RUNNING:
            action = KEEP
        reward = control_cost = sampling_cost = 0.0
        wait = elapsed = due = 0
        repaired = False
        if action >= 0:
            repaired = not controller.mask[action]
            if repaired:
                action = nearest_feasible(model, controller.mask, action)
                record(controller.progress, clock.loop).repairs += 1
            if model.network.shaped:
                reward = -_charge(episode, true, action)
            wait, due = model.waits[action], record(controller.progress, clock.loop).follower
            sampling_cost = act(episode, action, at(inputs, index * inputs.shape[1]), inputs.size > 0)
        elif action == RESET:
            due = begin(episode, true, at(starts, 0), starts.size)
        if action != KEEP:
            cost = run_to_decision(episode, true, due, np.bool_(True), action == RESET)
            if action >= 0:
                control_cost = clock.unreported_cost + cost + forfeit(episode)
                elapsed = clock.slot - clock.reported_slot
                reward = (
                    _settled(episode, true, reward)
                    if model.network.shaped
                    else -(control_cost + sampling_cost)
                )
                clock.reported_slot, cost = clock.slot, 0.0
            clock.unreported_cost = cost
            offer(model, controller)
        observe(model, controller, at(observations, index * model.network.observation_size))
        mask = at(masks, index * model.network.actions)
        for i in range(model.network.actions):
            no_vectorize()
            mask[i] = controller.mask[i]
        costs[outputs.REWARD, index] = reward
        costs[outputs.CONTROL_COST, index] = control_cost
        costs[outputs.SAMPLING_COST, index] = sampling_cost
        counts[outputs.LOOP, index], counts[outputs.TIME, index] = clock.loop, clock.slot
        counts[outputs.WAIT, index], counts[outputs.ELAPSED, index] = wait, elapsed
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


@entry
def roll_out(arrays: tuple, true_plants: Any, size: int, fresh: bool, until: int) -> None:
    """Run each episode under the model's scores, up to its first decision from the slot `until` on.

    If `fresh`, the next episode of each key is started first.
    """
    for index in range(size):
        episode, true = _episode(arrays, index), view(TruePlants, true_plants, index)
        model, controller = episode.model, episode.controller
        clock, begun, due = controller.clock, fresh, 0
        if fresh:
            due = begin(episode, true, episode.world.x, int64(0))
        while clock.status == RUNNING and clock.slot < until:
            if not begun:
                offer(model, controller)
                act(episode, look_up(model, controller), controller.u, np.bool_(False))
                due = record(controller.progress, clock.loop).follower
            run_to_decision(episode, true, due, np.bool_(False), begun)
            begun = False


@always_inline
def _episode(arrays: tuple, index: int) -> Episode:
    model, controllers, plants, worlds, recordings = arrays
    return Episode(
        view(Model, model, None),
        view(Controller, controllers, index),
        view(Plants, plants, None),
        view(World, worlds, index),
        view(Recording, recordings, index),
    )
