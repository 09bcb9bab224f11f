"""Writing the observation inside the kernel, in the order of ObservationLayout."""

import numpy as np

from stmpc_gym.simulation._compiler import Pointer, at, inlined, record
from stmpc_gym.simulation._layout import BOUND
from stmpc_gym.simulation._structures import Episode

_ONE = int(np.float64(1).view(np.int64))
_BELOW_ONE = float(np.nextafter(np.float32(1), np.float32(0)))


@inlined
def _squash(x: float) -> float:
    """ObservationLayout.squash. A float's bits, read as an integer, are that piecewise linear logarithm."""
    size = abs(x)
    logarithm = 1 + (np.float64(size).view(np.int64) - _ONE) * 2.0**-52
    return np.copysign(size if size <= 2 else min(logarithm, BOUND), x)


@inlined
def unsquash(y: float) -> float:
    size = abs(np.float64(y))
    power = np.int64(np.int64((size - 1) * 2.0**52) + _ONE).view(np.float64)
    return np.copysign(size if size <= 2 else power, y)


@inlined
def as_observed(x: float) -> float:
    """What a policy decodes of x. Rollouts decide on this, so that they match the step-by-step path."""
    if abs(x) <= 2:  # the usual case, spared the round trip
        return np.float64(np.float32(x))
    return unsquash(np.float32(_squash(x)))  # type: ignore[arg-type]


@inlined
def observe(episode: Episode, out: Pointer) -> None:
    network, slot, deciding = episode.network, episode.clock.slot, episode.clock.loop
    sample = at(out, network.loops)
    predictions = at(sample, network.widest)
    inputs = at(predictions, network.states)
    ages = at(inputs, network.inputs)
    countdowns = at(ages, network.loops)
    mask = at(countdowns, network.loops)
    per_slot = 1 / network.longest_wait

    for index in range(network.loops):
        progress = record(episode.progress, index)
        out[index] = index == deciding
        ages[index] = _squash((slot - progress.heard) * per_slot)
        countdowns[index] = (progress.next - slot) * per_slot
    for i in range(network.states):
        predictions[i] = _squash(episode.predicted[i])
    for i in range(network.inputs):
        inputs[i] = _squash(episode.u[i])
    loop = record(episode.loops, deciding)
    for i in range(network.widest):
        sample[i] = predictions[loop.state_at + i] if i < loop.states else np.float32(0)
    for action in range(network.actions):
        mask[action] = episode.mask[action]
    mask[network.actions] = min(1 - slot / network.horizon, _BELOW_ONE) if slot else 1.0
