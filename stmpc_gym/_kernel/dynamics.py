"""One loop's plant, link and cost."""

import math
from typing import Any

from stmpc_gym._kernel.compiler import Record, at, inlined, record, unrolled
from stmpc_gym._kernel.linear import dot, propagate, quadratic
from stmpc_gym._kernel.random import derive, normal, uniform
from stmpc_gym._kernel.structures import IMPULSE, LINK, NOISE, STREAMS, Episode
from stmpc_gym._kernel.world import clip_input, deviate, settle


@inlined
def start_loop(episode: Episode, index: int) -> None:
    """Draw the loop's initial state and link. The controller knows every state at slot 0."""
    loop, progress = record(episode.loops, index), record(episode.progress, index)
    streams = at(episode.streams, 1 + STREAMS * index)
    for stream in range(STREAMS):
        streams[stream] = derive(episode.streams[0], 1 + STREAMS * index + stream)
    for i in range(loop.states):
        x = 0.0
        if i < loop.plant_states:
            x = episode.numbers[loop.initial_state + i] + loop.initial_deviation * normal(at(streams, NOISE))
        episode.x[loop.state_at + i] = episode.predicted[loop.state_at + i] = x
        episode.drive[loop.state_at + i] = 0.0
    for i in range(loop.inputs):
        episode.u[loop.input_at + i] = 0.0
    progress.next = progress.phase = progress.heard = progress.decisions = progress.repairs = 0
    progress.input_cost = progress.control_cost = progress.sampling_cost = 0.0
    progress.planned, progress.follower = loop.start_action, index + 1
    progress.bad = uniform(at(streams, LINK)) < loop.bad_share


@unrolled
def hold_input(n: int, episode: Episode, world: Any, loop: Record, action: int) -> float:
    """Set u = -L x for this action's wait, and return u'Ru."""
    m, u, x = loop.inputs, at(episode.u, loop.input_at), at(episode.predicted, loop.state_at)
    L, B = at(episode.numbers, loop.L + action * m * n), at(episode.numbers, loop.B)
    for i in range(m):
        u[i] = -dot(n, at(L, i * n), x)
    if world is not None:
        clip_input(episode, world, loop)
    if m == 1:  # the usual case, spared the inner loops
        for i in range(n):
            episode.drive[loop.state_at + i] = B[i] * u[0]
        return u[0] * u[0] * episode.numbers[loop.R]
    for i in range(n):
        episode.drive[loop.state_at + i] = dot(m, at(B, i * m), u)
    return quadratic(m, at(episode.numbers, loop.R), u)


@unrolled
def advance_loop(n: int, episode: Episode, world: Any, index: int, observed: bool) -> tuple[float, bool]:
    """Run the loop through the clock's slot. Returns that slot's cost, and whether the state is in bounds.

    Unless `observed`, nobody reads the prediction on a perfect link before a sample replaces it.
    """
    loop, progress = record(episode.loops, index), record(episode.progress, index)
    x, predicted = at(episode.x, loop.state_at), at(episode.predicted, loop.state_at)
    A, drive = at(episode.numbers, loop.A), at(episode.drive, loop.state_at)
    streams = at(episode.streams, 1 + STREAMS * index)

    cost = quadratic(n, at(episode.numbers, loop.Q), x) + progress.input_cost
    progress.control_cost += cost
    deviation = loop.noise_deviation
    if world is not None:
        deviation *= math.sqrt(deviate(episode, world, index))
    propagate(n, A, x, drive, episode.scratch)
    if loop.impulse_probability > 0 and uniform(at(streams, IMPULSE)) < loop.impulse_probability:
        usual = deviation == loop.noise_deviation
        deviation = loop.impulse_deviation if usual else math.sqrt(deviation**2 + loop.impulse_variance)
    disturbance = 0
    while disturbance < loop.disturbances:
        w, E = deviation * normal(at(streams, NOISE)), at(episode.numbers, loop.E + disturbance * n)
        for i in range(n):
            x[i] += E[i] * w
        disturbance += 1

    if world is not None:
        observed = True
    if observed or loop.lossy:
        propagate(n, A, predicted, drive, episode.scratch)
    arrives = progress.next == episode.clock.slot + 1
    if loop.lossy:
        if uniform(at(streams, LINK)) < (loop.to_good if progress.bad else loop.to_bad):
            progress.bad ^= 1
        arrives &= uniform(at(streams, LINK)) >= (loop.in_bad if progress.bad else loop.in_good)
    in_bounds = True
    if world is None:
        for i in range(n):
            predicted[i] = x[i] if arrives else predicted[i]
            in_bounds &= abs(x[i]) <= loop.limit
    else:
        trip_cost = settle(episode, world, index, arrives)
        cost, progress.control_cost = cost + trip_cost, progress.control_cost + trip_cost
        for i in range(loop.plant_states):
            in_bounds &= abs(x[i]) <= loop.limit
    progress.heard = progress.next if arrives else progress.heard
    return cost, in_bounds
