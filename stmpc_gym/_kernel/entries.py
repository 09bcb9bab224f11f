"""The compiled functions that run episodes. They trust their arguments."""

from typing import Any

import numpy as np

from stmpc_gym._kernel.advantage import idle_charge, own_advantage
from stmpc_gym._kernel.calendar import nearest_feasible
from stmpc_gym._kernel.compiler import Array, Pointer, at, entry, few, inlined, int64, pointers, record
from stmpc_gym._kernel.episode import begin, decide, forfeit, offer, run_to_decision
from stmpc_gym._kernel.observation import age_of, as_observed, observe, read, unsquash
from stmpc_gym._kernel.scoring import best_action, score_parts
from stmpc_gym._kernel.structures import (
    DIVERGED,
    FINISHED,
    RUNNING,
    Episode,
    Model,
    Outcome,
    State,
    view,
)
from stmpc_gym._kernel.surplus import at_decision, collect
from stmpc_gym._kernel.world import enter

RESET, KEEP = -1, -2  # in place of an action: start the next episode, or leave this one as it is


@entry
def step(
    constants: tuple,
    variables: tuple,
    worlds: Any,
    outcome: tuple,
    actions: Array,
    starts: Array,
    first: int,
    stop: int,
) -> None:
    """Take one action in each of these episodes.

    `starts`, unless empty, holds the initial states for a RESET.
    """
    model, state, out = Model(*pointers(constants)), State(*variables), Outcome(*outcome)
    for index in range(first, stop):
        episode, world, action = view(model, state, index), enter(worlds, index), actions[index]
        clock, shaped = episode.clock, episode.network.shaped
        if action >= 0 and clock.status != RUNNING:
            action = KEEP
        reward = control_cost = sampling_cost = 0.0
        wait, slot, repaired = 0, clock.slot, False
        if action >= 0:
            repaired = not episode.mask[action]
            if repaired:
                action = nearest_feasible(episode, action)
                record(episode.progress, clock.loop).repairs += 1
            if shaped:
                reward = -own_advantage(episode, model.advantage, action)
                if worlds is not None:
                    at_decision(episode, world, model, action)
            wait, sampling_cost = episode.waits[action], decide(episode, world, action)
            control_cost = run_to_decision(episode, world, model, np.bool_(True)) + forfeit(episode)
            if shaped:
                reward -= idle_charge(episode, slot) + forfeit(episode)
                if worlds is not None:
                    reward -= collect(episode, world) if clock.status != DIVERGED else 0.0
            else:
                reward = -(control_cost + sampling_cost)
        elif action == RESET:
            begin(episode, world, at(starts, 0), starts.size)
            slot = 0
        if action != KEEP:
            offer(episode, model.shield)

        observe(episode, world, at(out.observations, index * episode.network.observation_size))
        mask = at(out.masks, index * episode.network.actions)
        for i in range(episode.network.actions):
            few()
            mask[i] = episode.mask[i]
        out.costs[0, index], out.costs[1, index], out.costs[2, index] = reward, control_cost, sampling_cost
        out.counts[0, index], out.counts[1, index] = clock.loop, clock.slot
        out.counts[2, index], out.counts[3, index] = wait, clock.slot - slot
        out.flags[0, index], out.flags[1, index] = clock.status == DIVERGED, clock.status == FINISHED
        out.flags[2, index] = repaired


@entry
def roll_out(constants: tuple, variables: tuple, worlds: Any, fresh: bool, until: int) -> None:
    """Run each episode under the model's scores, up to its first decision from the slot `until` on.

    If `fresh`, the next episode of each key is started first.
    """
    model, state = Model(*pointers(constants)), State(*variables)
    for index in range(len(state.clocks)):
        episode, world = view(model, state, index), enter(worlds, index)
        if fresh:
            begin(episode, world, episode.x, int64(0))
        while episode.clock.status == RUNNING and episode.clock.slot < until:
            offer(episode, model.shield)
            decide(episode, world, _look_up(episode, model.scores))
            run_to_decision(episode, world, model, np.bool_(False))


@inlined
def _look_up(episode: Episode, table: Pointer) -> int:
    network, clock = episode.network, episode.clock
    loop, age = record(episode.loops, clock.loop), clock.slot - record(episode.progress, clock.loop).heard
    i = 0
    while i < loop.states:
        episode.scratch[i] = as_observed(episode.predicted[loop.state_at + i])
        i += 1
    parts = score_parts(table, network, loop, age, clock.slot == 0)
    return best_action(loop.states, parts, episode.scratch, network.actions, episode.waits, episode.mask)


@entry
def choose(constants: tuple, observations: Array, masks: Array, x: Array, actions: Array) -> None:
    """The actions that `roll_out` takes, from observations. `x` is scratch space for one sample."""
    model = Model(*pointers(constants))
    network, loops, waits = record(model.network, 0), model.loops, model.waits
    for row in range(len(actions)):
        seen = read(network, at(observations, 0), at(x, 0), int64(0), row)
        loop = record(loops, seen.loop)
        for i in range(loop.states):
            x[i] = unsquash(seen.sample[i])
        parts = score_parts(
            model.scores, network, loop, age_of(network, seen, seen.loop), seen.remaining == 1
        )
        mask = at(masks, row * network.actions)
        actions[row] = best_action(loop.states, parts, at(x, 0), network.actions, waits, mask)
