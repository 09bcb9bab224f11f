"""A lower bound on the long-run cost of any scheduler with any controller."""

from functools import lru_cache

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import FloatArray
from stmpc_gym.design._designer import Designer, per_kind
from stmpc_gym.design._lifting import inner
from stmpc_gym.design._riccati import NumericalError
from stmpc_gym.scenario import Scenario, ScenarioLike


def lower_bound(scenario: ScenarioLike) -> float:
    """Bound the cost of any scheduler with any controller, in the design model.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        The long-run cost per slot below which no policy can lie.
    """
    return _solve(Scenario.load(scenario))


def slot_price(scenario: ScenarioLike) -> float:
    """Find out what a slot is worth on this network.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        The least charge per sample at which the loops' best periods fit the channels on average.
    """
    scenario = Scenario.load(scenario)
    rates = per_kind(scenario, lambda _, designer: designer.rates)
    per_slot = [np.array([list(rate.values()), [1 / period for period in rate]]) for rate in rates]
    return clearing_price(per_slot, scenario.channels)


def clearing_price(options: list[FloatArray], channels: int) -> float:
    """The multiplier of the channels' capacity in the linear programme over mixtures of options.

    options[loop] has two rows: the cost and the transmissions, per slot, of each of that loop's options.
    """
    costs, loads = _padded(options)

    def overfull(price: float) -> bool:
        chosen = (costs + price * loads).argmin(axis=1, keepdims=True)
        return bool(np.take_along_axis(loads, chosen, axis=1).sum() > channels + 1e-9)

    if not overfull(0.0):
        return 0.0
    low, high = 1e-100, 1e150  # costs span too many decades for a simplex solver's tolerances
    for _ in range(64):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if overfull(middle) else (low, middle)
    return high


def dual_value(options: list[FloatArray], channels: int, price: float) -> float:
    """A lower bound on that programme for any price, and its value at the clearing price."""
    return float(sum((cost + price * load).min() for cost, load in options) - price * channels)


@lru_cache(maxsize=16)
def _solve(scenario: Scenario) -> float:
    options = per_kind(scenario, lambda _, designer: _least_costs(designer))
    return max(0.0, dual_value(options, scenario.channels, clearing_price(options, scenario.channels)))


def _least_costs(designer: Designer) -> FloatArray:
    model, waits, P = designer.model, designer.waits, _every_slot(designer)
    per_sample = designer.loop.alpha / waits + designer.estimation_cost()
    return np.array([inner(P, model.W) + model.floor + per_sample / waits, 1 / waits])


def _every_slot(designer: Designer) -> FloatArray:
    try:
        return designer.free.riccati(1)
    except NumericalError as error:
        raise InputError(
            f'loop "{designer.loop.name}": the lower bound needs its LQR cost, but {error}.'
        ) from None


def _padded(options: list[FloatArray]) -> FloatArray:
    table = np.zeros((2, len(options), max(option.shape[1] for option in options)))
    table[0] = np.inf
    for loop, option in enumerate(options):
        table[:, loop, : option.shape[1]] = option
    return table
