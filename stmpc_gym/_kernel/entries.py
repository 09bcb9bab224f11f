"""The compiled functions that run episodes. They trust their arguments."""

from stmpc_gym._kernel.advantage import idle_charge, own_advantage
from stmpc_gym._kernel.calendar import nearest_feasible
from stmpc_gym._kernel.compiler import Array, at, entry, inlined, record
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

RESET, KEEP = -1, -2  # in place of an action: start the next episode, or leave this one as it is


@entry
def step(constants: tuple, variables: tuple, outcome: tuple, actions: Array, starts: Array) -> None:
    """Take one action in each episode. `starts`, unless empty, holds the initial states for a RESET."""
    model, state, out = Model(*constants), State(*variables), Outcome(*outcome)
    for index in range(len(actions)):
        episode, action = view(model, state, index), actions[index]
        clock = episode.clock
        if action >= 0 and clock.status != RUNNING:
            action = KEEP
        reward = control_cost = sampling_cost = 0.0
        wait, slot, repaired = 0, clock.slot, False
        if action >= 0:
            repaired = not episode.mask[action]
            if repaired:
                action = nearest_feasible(episode, action)
                record(episode.progress, clock.loop).repairs += 1
            if model.advantage.size:
                reward = -own_advantage(episode, model.advantage, action)
            wait, sampling_cost = episode.waits[action], decide(episode, action)
            control_cost = run_to_decision(episode, True, state.trace[index]) + forfeit(episode)
            if model.advantage.size:
                reward -= idle_charge(episode, slot) + forfeit(episode)
            else:
                reward = -(control_cost + sampling_cost)
        elif action == RESET:
            begin(episode)
            slot = 0
            for i in range(starts.size):
                episode.x[i] = episode.predicted[i] = starts[i]
        if action != KEEP:
            offer(episode, model.shield)

        observe(episode, at(out.observations, index * episode.network.observation_size))
        mask = at(out.masks, index * episode.network.actions)
        for i in range(episode.network.actions):
            mask[i] = episode.mask[i]
        out.costs[0, index], out.costs[1, index], out.costs[2, index] = reward, control_cost, sampling_cost
        out.counts[0, index], out.counts[1, index] = clock.loop, clock.slot
        out.counts[2, index], out.counts[3, index] = wait, clock.slot - slot
        out.flags[0, index], out.flags[1, index] = clock.status == DIVERGED, clock.status == FINISHED
        out.flags[2, index] = repaired


@entry
def roll_out(constants: tuple, variables: tuple) -> None:
    """Run the next episode of each key to its end under the model's scores."""
    model, state = Model(*constants), State(*variables)
    for index in range(len(state.clocks)):
        episode, trace = view(model, state, index), state.trace[index]
        begin(episode)
        while episode.clock.status == RUNNING:
            offer(episode, model.shield)
            decide(episode, _look_up(episode, model.scores))
            run_to_decision(episode, False, trace)


@inlined
def _look_up(episode: Episode, table: Array) -> int:
    network, clock = episode.network, episode.clock
    loop, age = record(episode.loops, clock.loop), clock.slot - record(episode.progress, clock.loop).heard
    i = 0
    while i < loop.states:
        episode.scratch[i] = as_observed(episode.predicted[loop.state_at + i])
        i += 1
    parts = score_parts(at(table, 0), network, loop, age, clock.slot == 0)
    return best_action(loop.states, parts, episode.scratch, network.actions, episode.waits, episode.mask)


@entry
def choose(constants: tuple, observations: Array, masks: Array, x: Array, actions: Array) -> None:
    """The actions that `roll_out` takes, from observations. `x` is scratch space for one sample."""
    model = Model(*constants)
    network, loops, waits = model.network[0], model.loops, model.waits
    for row in range(len(actions)):
        seen = read(network, observations, row)
        loop = record(loops, seen.loop)
        for i in range(loop.states):
            x[i] = unsquash(seen.sample[i])
        parts = score_parts(
            at(model.scores, 0), network, loop, age_of(network, seen, seen.loop), seen.remaining == 1
        )
        mask = at(masks, row * network.actions)
        actions[row] = best_action(loop.states, parts, at(x, 0), network.actions, at(waits, 0), mask)
