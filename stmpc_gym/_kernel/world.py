"""Where the world is more than the design model: what moves the true plant, and what its sensor makes of it.

The kernel takes None for a world without any of this, and is then compiled without it.
"""

import math
from typing import Any, NamedTuple

from stmpc_gym._kernel.compiler import Array, Pointer, Record, at, call, called, inlined, record
from stmpc_gym._kernel.linear import dot, propagate, quadratic
from stmpc_gym._kernel.random import derive, normal, uniform
from stmpc_gym._kernel.structures import Episode, fields

REAL = fields(
    [
        "input_limit",  # where each array starts in World.numbers
        "trip_limits",
        "plant_B",
        "C",
        "J",
        "V",  # a root of the measurement's covariance
        "point",  # the equilibrium of a nonlinear plant: states, then inputs
        "nominal",  # the gain, then the plant's parameters
        "uncertainty",  # the share by which each of those may be off
        "whitening",  # per age from 0, M with d'Md the surprise of a sample that lies d from its prediction
        "oldest",  # the last age there; 0 without surprises
        "outputs",  # 0 without a sensor
        "parameters",  # how many, with the gain
        "parameter_at",  # where its true ones start among an episode's values
        "substeps",  # 0 for a discrete function
    ],
    ["trip_cost", "to_rough", "to_calm", "rough_share", "calm_level", "rough_level", "step_seconds"],
)
HIDDEN = fields(
    ["rough", "trips", "tripped"],  # the regime of the coming slot; so far; the slot of the last restart
    ["surprise", "mean_surprise", "level", "assumed_level", "owed"],  # the last three are for surplus.py
)
GUST, SENSOR, DRAW, STREAMS = range(4)  # each loop's further random streams
BUFFERS = 7  # of the widest loop's states, inputs or outputs
_FIRST_STREAM, _HUGE, _FADING = 2**40, 1e30, 0.5


class World(NamedTuple):
    """Arrays for a batch. Helpers get pointers to one episode's part."""

    loops: Array  # (loops,) REAL
    numbers: Array
    functions: Array  # (loops,) the address of a nonlinear plant's function, or 0
    hidden: Array  # (episodes, loops) HIDDEN
    streams: Array  # (episodes, STREAMS * loops) uint64
    values: Array  # (episodes, ...) the sensors' estimates, then the true parameters
    buffers: Array  # (episodes, BUFFERS, width)
    width: int


@inlined
def enter(arrays: Any, index: int) -> Any:
    if arrays is None:
        return None
    world = World(*arrays)
    return World(
        at(world.loops, 0),
        at(world.numbers, 0),
        at(world.functions, 0),
        at(world.hidden, index * len(world.loops)),
        at(world.streams, index * world.streams.shape[1]),
        at(world.values, index * world.values.shape[1]),
        at(world.buffers, index * BUFFERS * world.width),
        world.width,
    )


@called
def start_world(episode: Episode, world: World) -> None:
    """Draw each loop's regime and true parameters. Its filter starts at the true state."""
    for i in range(episode.network.states):
        world.values[i] = episode.x[i]
    for index in range(episode.network.loops):
        real = record(world.loops, index)
        hidden = record(world.hidden, index)
        streams = at(world.streams, STREAMS * index)
        for stream in range(STREAMS):
            streams[stream] = derive(episode.streams[0], _FIRST_STREAM + STREAMS * index + stream)
        for i in range(real.parameters):
            off = world.numbers[real.uncertainty + i] * (2 * uniform(at(streams, DRAW)) - 1)
            world.values[real.parameter_at + i] = world.numbers[real.nominal + i] * (1 + off)
        hidden.rough = uniform(at(streams, GUST)) < real.rough_share
        hidden.trips = hidden.tripped = 0
        hidden.surprise = hidden.mean_surprise = 1.0
        hidden.owed = 0.0


@inlined
def clip_input(episode: Episode, world: World, loop: Record) -> None:
    limits = at(world.numbers, record(world.loops, episode.clock.loop).input_limit)
    for i in range(loop.inputs):
        episode.u[loop.input_at + i] = min(max(episode.u[loop.input_at + i], -limits[i]), limits[i])


@called
def deviate(episode: Episode, world: World, index: int) -> float:
    """Before the slot: put the true plant's next state, less the design model's, into the first buffer.

    Returns the level of the slot's noise, as a multiple of its mean variance.
    """
    loop, real, hidden = record(episode.loops, index), record(world.loops, index), record(world.hidden, index)
    n, m, x, off = loop.plant_states, loop.inputs, at(episode.x, loop.state_at), world.buffers
    acting = at(x, n) if loop.states > n else at(episode.u, loop.input_at)
    gain, B = world.values[real.parameter_at], at(world.numbers, real.plant_B)
    if world.functions[index]:
        _integrate(world, index, n, m, x, acting, gain)
        for i in range(n):
            off[i] -= dot(n, at(episode.numbers, loop.A + i * loop.states), x) + dot(m, at(B, i * m), acting)
    else:
        for i in range(n):
            off[i] = (gain - 1) * dot(m, at(B, i * m), acting)
    hidden.level = real.rough_level if hidden.rough else real.calm_level
    if uniform(at(world.streams, STREAMS * index + GUST)) < (real.to_calm if hidden.rough else real.to_rough):
        hidden.rough ^= 1
    return hidden.level  # type: ignore[no-any-return]


@inlined
def _integrate(world: World, index: int, n: int, m: int, x: Pointer, acting: Pointer, gain: float) -> None:
    """One slot of a nonlinear plant, by the classical Runge-Kutta method, into the first buffer."""
    real, function, width = record(world.loops, index), world.functions[index], world.width
    point = at(world.numbers, real.point)
    parameters = at(world.values, real.parameter_at + 1)
    h = real.step_seconds
    y, u, trial = world.buffers, at(world.buffers, width), at(world.buffers, 2 * width)
    slope, mean = at(world.buffers, 3 * width), at(world.buffers, 4 * width)
    for i in range(n):
        y[i] = trial[i] = point[i] + x[i]
    for i in range(m):
        u[i] = point[n + i] + gain * acting[i]
    if real.substeps == 0:
        call(function, trial, u, parameters, y)
    for step in range(4 * real.substeps):
        stage = step & 3
        call(function, trial, u, parameters, slope)
        for i in range(n):
            mean[i] = (mean[i] if stage else 0.0) + slope[i] * (2.0 if 0 < stage < 3 else 1.0)
            if stage == 3:
                y[i] = trial[i] = y[i] + h / 6 * mean[i]
            else:
                trial[i] = y[i] + (h if stage == 2 else h / 2) * slope[i]
    for i in range(n):
        y[i] -= point[i]


@called
def settle(episode: Episode, world: World, index: int, arrives: bool) -> float:
    """After the design model's slot: add the first buffer, trip, filter and sample. Returns the trip's cost.

    The second buffer keeps the state that the design model would have led to; after a trip, the third keeps
    the input.
    """
    loop, real, hidden = record(episode.loops, index), record(world.loops, index), record(world.hidden, index)
    n, x, estimate = loop.states, at(episode.x, loop.state_at), at(world.values, loop.state_at)
    predicted, drive = at(episode.predicted, loop.state_at), at(episode.drive, loop.state_at)
    progress, slot, tripped, lost = record(episode.progress, index), episode.clock.slot + 1, False, False
    for i in range(n):
        world.buffers[world.width + i] = x[i]
    for i in range(loop.plant_states):
        x[i] += world.buffers[i]
        lost |= math.isnan(x[i])  # a function has failed, which ends the episode as a divergence
        tripped |= abs(x[i]) > world.numbers[real.trip_limits + i]
        x[i] = x[i] if abs(x[i]) < _HUGE else _HUGE
    if real.outputs:
        propagate(n, at(episode.numbers, loop.A), estimate, drive, episode.scratch)
        _filter(world, index, loop.plant_states, x, estimate)
    if tripped := tripped and not lost:
        for i in range(n):
            x[i] = estimate[i] = predicted[i] = drive[i] = 0.0
        for i in range(loop.inputs):
            world.buffers[2 * world.width + i] = episode.u[loop.input_at + i]
            episode.u[loop.input_at + i] = 0.0
        progress.input_cost, hidden.trips, hidden.tripped = 0.0, hidden.trips + 1, slot
    if arrives:
        sample = estimate if real.outputs else x
        age = min(slot - max(progress.heard, hidden.tripped), real.oldest)
        for i in range(n):
            episode.scratch[i], predicted[i] = sample[i] - predicted[i], sample[i]
        if age:
            hidden.surprise = min(
                max(quadratic(n, at(world.numbers, real.whitening + age * n * n), episode.scratch), 0.0),
                _HUGE,
            )
            hidden.mean_surprise += _FADING * (hidden.surprise - hidden.mean_surprise)
    return real.trip_cost if tripped else 0.0  # type: ignore[no-any-return]


@inlined
def _filter(world: World, index: int, n: int, x: Pointer, estimate: Pointer) -> None:
    real, stream = record(world.loops, index), at(world.streams, STREAMS * index + SENSOR)
    p, noise, news = real.outputs, at(world.buffers, 5 * world.width), at(world.buffers, 6 * world.width)
    for j in range(p):
        noise[j] = normal(stream)
    for j in range(p):
        C = at(world.numbers, real.C + j * n)
        news[j] = dot(n, C, x) - dot(n, C, estimate) + dot(p, at(world.numbers, real.V + j * p), noise)
    for i in range(n):
        estimate[i] += dot(p, at(world.numbers, real.J + i * p), news)
