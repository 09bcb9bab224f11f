"""Linear plants, their noise, their links and their cost."""

import math

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.linear import quadratic
from stmpc_gym._kernel.pointers import Pointer, Record, at, int64, record
from stmpc_gym._kernel.random import derive, normal, uniform
from stmpc_gym._kernel.world.structures import IMPULSE, LINK, NOISE, STREAMS, Plants, World


@no_inline
def start_world(model: Model, plants: Plants, world: World) -> None:
    """Go on to the next episode of this key, and draw each loop's initial state and link."""
    world.key[0] = derive(world.key[0], int64(0))
    for index in range(model.network.loops):
        loop, plant = record(model.loops, index), record(plants.loops, index)
        streams = at(world.streams, STREAMS * index)
        for stream in range(STREAMS):
            streams[stream] = derive(world.key[0], 1 + STREAMS * index + stream)
        x, mean = at(world.x, loop.state_at), at(plants.numbers, plant.initial_state)
        for i in range(loop.states):
            x[i] = world.peaks[loop.state_at + i] = 0.0
        for i in range(loop.plant_states):
            draw = (
                2 * uniform(at(streams, NOISE)) - 1 if plant.initial_uniform else normal(at(streams, NOISE))
            )
            x[i] = mean[i] + plants.numbers[plant.initial_sizes + i] * draw
        condition = record(world.conditions, index)
        condition.input_cost = condition.control_cost = condition.sampling_cost = 0.0
        condition.saturated, condition.assumed_level = 0, 1.0
        condition.bad = uniform(at(streams, LINK)) < plant.bad_share


@inline
def input_cost(model: Model, loop: Record, u: Pointer) -> float:
    if loop.inputs == 1:  # the usual case, spared the loops
        return u[0] * u[0] * model.numbers[loop.R]  # type: ignore[no-any-return]
    return quadratic(loop.inputs, at(model.numbers, loop.R), u)


@inline
def disturb(n: int, plants: Plants, plant: Record, streams: Pointer, level: float, x: Pointer) -> None:
    """Add one slot's noise to x, at `level` times its mean variance, and perhaps an impulse."""
    struck = plant.impulse_probability > 0 and uniform(at(streams, IMPULSE)) < plant.impulse_probability
    deviations = at(
        plants.numbers, plant.impulse_deviations if struck and level == 1 else plant.noise_deviations
    )
    disturbance, root = 0, math.sqrt(level)
    while disturbance < plant.disturbances:
        deviation = deviations[disturbance] * root
        if struck and level != 1:
            deviation = math.sqrt(deviation**2 + plant.impulse_variance)
        w, E = deviation * normal(at(streams, NOISE)), at(plants.numbers, plant.E + disturbance * n)
        for i in range(n):
            x[i] += E[i] * w
        disturbance += 1


@inline
def is_saturated(model: Model, loop: Record, u: Pointer) -> bool:
    bounds, saturated = at(model.numbers, loop.input_bounds), False
    for i in range(loop.inputs):
        saturated |= not bounds[i] < u[i] < bounds[loop.inputs + i]
    return saturated


@inline
def link_delivers(
    model: Model, loop: Record, plant: Record, condition: Record, streams: Pointer, slot: int
) -> bool:
    """Move a lossy link on to this slot. Returns whether a sample in it would arrive."""
    if loop.by_slot:
        return uniform(at(streams, LINK)) >= model.numbers[loop.losses + slot % loop.loss_cycle]  # type: ignore[no-any-return]
    if uniform(at(streams, LINK)) < (plant.to_good if condition.bad else plant.to_bad):
        condition.bad ^= 1
    return uniform(at(streams, LINK)) >= (plant.in_bad if condition.bad else plant.in_good)  # type: ignore[no-any-return]
