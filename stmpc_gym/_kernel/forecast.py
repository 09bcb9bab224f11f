"""The expected cost of each wait at a loop's coming decision, from an observation."""

import numpy as np

from stmpc_gym._kernel.advantage import page
from stmpc_gym._kernel.compiler import (
    Array,
    Pointer,
    Record,
    at,
    called,
    entry,
    int64,
    pointers,
    record,
    unrolled,
)
from stmpc_gym._kernel.linear import dot, quick_dot
from stmpc_gym._kernel.observation import Seen, age_of, read, unsquash
from stmpc_gym._kernel.strain import rate_change, saturation
from stmpc_gym._kernel.structures import Model
from stmpc_gym._support.types import FloatArray


def new_scratch(model: Model) -> FloatArray:
    network = model.network[0]
    return np.empty(network["widest"] * (network["widest"] + 3) + 3 * network["inputs"])


@called
def expect(model: Model, seen: Seen, index: int, countdown: int, out: Pointer, scratch: Pointer) -> None:
    """The expected advantages of a loop's decision in `countdown` slots, from its prediction and the noise.

    If the observation comes with levels of noise, those and the input's limits are heeded.
    """
    network, loop = record(model.network, 0), record(model.loops, index)
    n, m, countdown = loop.states, loop.inputs, min(countdown, loop.longest_wait)
    x, now, u, moment = scratch, at(scratch, n), at(scratch, 2 * n), at(scratch, 2 * n + m)
    for i in range(n):
        now[i] = unsquash(seen.predictions[loop.state_at + i])
    for i in range(m):
        u[i] = unsquash(seen.inputs[loop.input_at + i])
    size = n * (2 * n + m)  # of A, B and W over one wait
    lifted = at(model.advantage, loop.lifted_at + countdown * size)
    for i in range(n):
        x[i] = dot(n, at(lifted, i * n), now) + dot(m, at(lifted, n * n + i * m), u)
    age, unseen, level = age_of(network, seen, index), 0, seen.levels[index] if seen.has_levels else 1.0
    if countdown > 0:  # the sample is yet to come, and is expected to arrive
        age, unseen = 0, min(age + countdown, loop.longest_wait)
    W, left = at(model.advantage, loop.lifted_at + unseen * size + n * (n + m)), max(seen.left - countdown, 0)
    for i in range(n):
        for j in range(n):
            moment[i * n + j] = x[i] * x[j] + level * W[i * n + j]
    _weigh(n, model, loop, left, min(age, loop.oldest), moment, level, out)
    if seen.has_levels:
        change = rate_change(model, loop, level)
        for action in range(network.actions):
            if out[action] < np.inf:
                out[action] += (
                    saturation(model, loop, x, action, left, moment) - min(model.waits[action], left) * change
                )


@unrolled
def _weigh(
    n: int, model: Model, loop: Record, left: int, age: int, moment: Pointer, level: float, out: Pointer
) -> None:
    network = record(model.network, 0)
    actions, now = network.actions, page(model.advantage, network, loop, left)
    stale = actions * (2 + n * n) + age
    for action in range(actions):
        slots = min(model.waits[action], left)
        noise = page(model.advantage, network, loop, left - slots)[stale + slots] - now[stale]
        out[action] = (
            now[actions + action]
            + level * noise
            + quick_dot(n * n, at(now, 2 * actions + action * n * n), moment)
        )


@entry
def wait_costs(constants: tuple, observations: Array, levels: Array, scratch: Array, out: Array) -> None:
    """Each wait's advantage to the deciding loop."""
    model = Model(*pointers(constants))
    for row in range(len(out)):
        seen = read(record(model.network, 0), at(observations, 0), at(levels, 0), levels.size, row)
        expect(model, seen, seen.loop, int64(0), at(out, row * out.shape[1]), at(scratch, 0))
