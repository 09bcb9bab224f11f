"""The plants, their noise and their links: first as designed, then as they truly are."""

import math
from typing import Any

import numpy as np

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.linear import dot, propagate, quadratic, wrap_angles
from stmpc_gym._kernel.pointers import Pointer, Record, at, int64, record, split
from stmpc_gym._kernel.random import derive, normal, uniform, uniform_at
from stmpc_gym._kernel.world.integration import integrate
from stmpc_gym._kernel.world.structures import (
    IMPULSE,
    LINK,
    NOISE,
    PEAK,
    SIZES,
    SQUARES,
    STREAMS,
    Actuators,
    Buffers,
    Plants,
    TruePlants,
    World,
)

GUST, SENSOR, PARAMETERS = range(STREAMS)  # each true plant's further random streams
_FIRST_STREAM, _FIRST_COMMAND_STREAM, _HUGE = 2**40, 2**41, 1e30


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
            sizes = sizes_of(world, loop.state_at + i)
            x[i] = sizes[PEAK] = sizes[SQUARES] = 0.0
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
def sizes_of(world: World, state: int) -> Pointer:
    return at(world.sizes, SIZES * state)


@inline
def measure(n: int, world: World, loop: Record, x: Pointer, with_squares: bool) -> None:
    """Note a loop's state in this slot."""
    for i in range(n):
        value, sizes = x[i], sizes_of(world, loop.state_at + i)
        sizes[PEAK] = max(sizes[PEAK], abs(value))
        if with_squares:
            sizes[SQUARES] += value * value


@inline
def input_cost(model: Model, loop: Record, u: Pointer) -> float:
    if loop.inputs == 1:  # the usual case, spared the loops
        return u[0] * u[0] * model.numbers[loop.R]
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
            deviation = math.sqrt(deviation**2 + plants.numbers[plant.impulse_variances + disturbance])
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
        return uniform(at(streams, LINK)) >= model.numbers[loop.losses + slot % loop.loss_cycle]
    if uniform(at(streams, LINK)) < (plant.to_good if condition.bad else plant.to_bad):
        condition.bad ^= 1
    return uniform(at(streams, LINK)) >= (plant.in_bad if condition.bad else plant.in_good)


@inline
def buffers_of(true: TruePlants) -> Buffers:
    return split(Buffers, true.buffers, true.width)


@inline
def true_loop(model: Model, index: int) -> Record:
    return record(model.loops, model.network.others_at + index)


@inline
def actuators_of(model: Model, true: TruePlants) -> Actuators:
    return split(Actuators, true.actuators, model.network.states + model.network.inputs)


@inline
def loses_command(plant: Record, world: World, index: int, slot: int) -> bool:
    """Whether a command to this loop in this slot would be lost."""
    stream = derive(world.key[0], _FIRST_COMMAND_STREAM + index)
    return slot > 0 and uniform_at(stream, slot) < plant.command_loss


@no_inline
def actuate(model: Model, world: World, true: TruePlants, index: int, commanded: Pointer) -> None:
    """Before the slot: pass the controller's input through the true actuator."""
    loop, actuators = true_loop(model, index), actuators_of(model, true)
    u, bounds = at(actuators.applied, loop.input_at), at(model.numbers, loop.input_bounds)
    for i in range(loop.inputs):
        actuators.acknowledged[loop.input_at + i] = commanded[i]
        u[i] = min(max(commanded[i], bounds[i]), bounds[loop.inputs + i])
    for i in range(loop.states):
        actuators.drive[loop.state_at + i] = dot(loop.inputs, at(model.numbers, loop.B + i * loop.inputs), u)
    record(world.conditions, index).input_cost = input_cost(model, loop, u)


@no_inline
def start_true_plants(model: Model, plants: Plants, world: World, true: TruePlants) -> None:
    """Draw each loop's regime and true parameters. Its filter starts at the true state."""
    for index in range(model.network.loops):
        plant, condition = record(plants.loops, index), record(world.conditions, index)
        loop, streams = true_loop(model, index), at(true.streams, STREAMS * index)
        wrap_angles(loop.angle_count, at(model.numbers, loop.angles), at(world.x, loop.state_at))
        for i in range(loop.state_at, loop.state_at + loop.states):
            true.estimates[i] = world.x[i]
        for stream in range(STREAMS):
            streams[stream] = derive(world.key[0], _FIRST_STREAM + STREAMS * index + stream)
        for i in range(plant.parameters):
            off = plants.numbers[plant.uncertainty + i] * (2 * uniform(at(streams, PARAMETERS)) - 1)
            true.parameters[plant.parameter_at + i] = plants.numbers[plant.nominal + i] * (1 + off)
        condition.rough = uniform(at(streams, GUST)) < plant.rough_share
        condition.trips, condition.correction = 0, 0.0
        _forget_command(model, true, loop)


@inline
def _forget_command(model: Model, true: TruePlants, loop: Record) -> None:
    for i in range(loop.inputs):
        actuators_of(model, true).acknowledged[loop.input_at + i] = 0.0


@no_inline
def deviate(model: Model, plants: Plants, world: World, true: TruePlants, index: int, u: Pointer) -> float:
    """Before the slot: work out the buffer `deviation`. Returns the level of the slot's noise."""
    loop, plant = true_loop(model, index), record(plants.loops, index)
    condition = record(world.conditions, index)
    n = loop.plant_states
    m = loop.inputs
    x = at(world.x, loop.state_at)
    deviation = buffers_of(true).deviation
    acting = at(x, n) if loop.states > n else u
    gain, B = true.parameters[plant.parameter_at], at(plants.numbers, plant.B)
    if plant.function:
        buffers, parameters = buffers_of(true), at(true.parameters, plant.parameter_at + 1)
        for i in range(n):
            deviation[i] = x[i]
        for i in range(m):
            buffers.u[i] = plants.numbers[plant.point + n + i] + gain * acting[i]
        condition.failure |= integrate(plants, plant, buffers, n, parameters, deviation)
        for i in range(n):
            deviation[i] -= dot(n, at(model.numbers, loop.A + i * loop.states), x) + dot(
                m, at(B, i * m), acting
            )
    else:
        for i in range(n):
            deviation[i] = (gain - 1) * dot(m, at(B, i * m), acting)
    condition.level = plant.rough_level if condition.rough else plant.calm_level
    if uniform(at(true.streams, STREAMS * index + GUST)) < (
        plant.to_calm if condition.rough else plant.to_rough
    ):
        condition.rough ^= 1
    return condition.level


@inline
def settle(model: Model, plants: Plants, world: World, true: TruePlants, index: int, drive: Pointer) -> None:
    """After the design model's slot: add the deviation, filter, and trip.

    `drive` is the B u of the controller's model, which the filter has too.
    """
    loop, plant = true_loop(model, index), record(plants.loops, index)
    condition = record(world.conditions, index)
    x, estimate, buffers = at(world.x, loop.state_at), at(true.estimates, loop.state_at), buffers_of(true)
    bounds = at(plants.numbers, plant.trip_bounds)
    beyond = failed = False
    for i in range(loop.states):
        buffers.expected[i] = x[i]
    for i in range(loop.plant_states):
        x[i] += buffers.deviation[i]
        failed |= math.isnan(x[i])  # a function has failed, which ends the episode as a divergence
    angles = at(model.numbers, loop.angles)
    if not failed:
        wrap_angles(loop.angle_count, angles, x)
    for i in range(loop.plant_states):
        beyond |= (x[i] < bounds[i]) | (x[i] > bounds[loop.plant_states + i])
        x[i] = x[i] if abs(x[i]) < _HUGE else _HUGE
    if plant.outputs:
        design, filtering = record(model.loops, index), record(plants.loops, model.network.others_at + index)
        if filtering.outputs != plant.outputs:  # the controller knows of no such sensor, which keeps its own
            design, filtering, drive = loop, plant, at(actuators_of(model, true).drive, loop.state_at)
        propagate(loop.states, at(model.numbers, design.A), estimate, drive, buffers.trial)
        stream = at(true.streams, STREAMS * index + SENSOR)
        for place in range(loop.angle_count):  # count the estimate's angles by the same turn as the plant's
            i = int(angles[place])
            estimate[i] += 2 * math.pi * np.rint((x[i] - estimate[i]) / (2 * math.pi))
        _filter(plants, plant, filtering, buffers, stream, loop.plant_states, x, estimate)
        wrap_angles(loop.angle_count, angles, estimate)
    condition.tripped = beyond and not failed
    if condition.tripped:
        for i in range(loop.states):
            x[i] = estimate[i] = 0.0
        condition.input_cost, condition.trips = 0.0, condition.trips + 1
        _forget_command(model, true, loop)


@inline
def sample_of(model: Model, plants: Plants, world: World, true: Any, index: int) -> Pointer:
    """What the loop's sensor would send now: its filter's estimate, or else the state."""
    state_at = record(model.loops, index).state_at
    if true is not None and record(plants.loops, index).outputs:
        return at(true.estimates, state_at)
    return at(world.x, state_at)


@inline
def _filter(
    plants: Plants,
    plant: Record,
    filtering: Record,
    buffers: Buffers,
    stream: Pointer,
    n: int,
    x: Pointer,
    estimate: Pointer,
) -> None:
    p, noise, innovation = plant.outputs, buffers.noise, buffers.innovation
    for j in range(p):
        noise[j] = normal(stream)
    for j in range(p):
        C, believed_C = at(plants.numbers, plant.C + j * n), at(plants.numbers, filtering.C + j * n)
        innovation[j] = (
            dot(n, C, x) - dot(n, believed_C, estimate) + dot(p, at(plants.numbers, plant.V + j * p), noise)
        )
    for i in range(n):
        estimate[i] += dot(p, at(plants.numbers, filtering.J + i * p), innovation)
