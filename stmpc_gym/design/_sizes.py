"""How large each state of a loop usually is, and so when it has diverged."""

from contextlib import suppress
from functools import lru_cache

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import FloatArray
from stmpc_gym.design._designer import Designer, designers
from stmpc_gym.scenario import Scenario


def typical_sizes(scenario: Scenario, index: int) -> FloatArray:
    """Per state of a loop's design model: roughly the most that it reaches under periodic control."""
    with suppress(InputError):  # we may have no gains for a loop that runs under the user's own
        return _sizes(designers(scenario)[index])
    model = scenario.loops[index].model
    return np.sqrt((model.initial_moment + model.W).diagonal())


def state_limits(scenario: Scenario, index: int) -> FloatArray:
    """`Loop.limit`, raised for the states that come anywhere near it when all is well."""
    loop = scenario.loops[index]
    if loop.state_limit:
        return np.full(loop.model.states, loop.state_limit)
    sizes = typical_sizes(scenario, index)
    return np.where(1e3 * sizes > loop.limit, np.minimum(1e6 * sizes, 1e18), loop.limit)


@lru_cache(maxsize=1024)
def _sizes(designer: Designer) -> FloatArray:
    lifted, period = designer.lifted, designer.period
    within = lifted.closed_loop(np.arange(period + 1), designer.table(period).at(period)[0])
    closed, moment = within[-1], designer.model.initial_moment + lifted.W[period]
    for _ in range(6):  # each round doubles the periods that are summed
        moment, closed = moment + closed @ moment @ closed.T, closed @ closed
    return np.sqrt(np.abs((within @ moment * within).sum(axis=2)).max(axis=0))
