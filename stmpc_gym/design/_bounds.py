"""Lower bounds on the long-run cost of any policy: the simple one, and one that counts held inputs."""

from collections import Counter

import numpy as np

from stmpc_gym._support.errors import InputError, warn
from stmpc_gym._support.progress import track
from stmpc_gym._support.threads import thread_map
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import integer
from stmpc_gym.design._designer import Designer, designers, per_kind
from stmpc_gym.design._held_inputs import HeldInputs, Relaxed
from stmpc_gym.design._riccati import NumericalError, inner
from stmpc_gym.scenario import Scenario, ScenarioLike, derived

_POINTS, _COARSE = 49, 21  # per axis: for the bound, and to find its price
_MOST_WORK = 600  # waits times regimes squared, over all kinds of loop that get a grid
_PRICES = 7


def lower_bound(scenario: ScenarioLike) -> float:
    """Bound the cost of any scheduler with any controller, in the design model.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        The long-run cost per slot below which no policy can lie.
    """
    scenario = Scenario.load(scenario)
    scenario.require_booking()
    return _solve(scenario)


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


@derived(by_horizon=False)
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


def tight_bound(scenario: ScenarioLike, points: int | None = None) -> float | None:
    """Bound the cost of any policy more tightly than `lower_bound` does, by counting that inputs are held.

    The bound is numerical, and docs/bounds.md has the method. Under gusts it is that of a scheduler which is
    told the regime.

    It is never below `lower_bound`, and no loop's part is above the exact cost of its best period. It takes
    seconds, so a benchmark works it out only for a long run.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        points: The grid's points per axis, rounded up to an odd number. By default 49.

    Returns:
        The long-run cost per slot below which no policy gets. None where no bound holds. Unless `points` is
        given, also None, with a warning, where it would take long.
    """
    scenario = Scenario.load(scenario)
    scenario.require_booking()
    if not scenario.tight_bound_holds:
        return None
    work = sum(len(d.waits) * (4 if d.loop.gusts else 1) for d in set(designers(scenario)) if _fits_a_grid(d))
    if points is None and work > _MOST_WORK:
        warn(
            "the tight bound is skipped, as it would take long for so many kinds of loop and waits. "
            f"For it all the same, call design.tight_bound(scenario, points={_POINTS})."
        )
        return None
    return _tight(scenario, _POINTS if points is None else integer("points", points, 11, 301) | 1)


def loops_on_a_grid(scenario: Scenario) -> int:
    """Count the loops whose held inputs `tight_bound` counts. The others enter as in the simple bound."""
    return sum(map(_fits_a_grid, designers(scenario)))


def _fits_a_grid(designer: Designer) -> bool:
    loop, model = designer.loop, designer.model
    return model.states <= 2 and bool(model.W.any()) and not (loop.C is not None and loop.impulse_probability)


@derived(by_horizon=False)
def _tight(scenario: Scenario, points: int) -> float:
    """Any price of a slot gives a bound: what the loops then cost, less the price of all slots."""
    copies, clearing = Counter(each.free for each in designers(scenario)), slot_price(scenario)
    relaxed = {designer: Relaxed(designer) for designer in copies}

    def grids(points: int) -> dict[Designer, HeldInputs]:
        return {
            designer: HeldInputs(designer, clearing, points) for designer in copies if _fits_a_grid(designer)
        }

    def bound(programmes: dict[Designer, HeldInputs], price: float) -> float:
        rates = dict(
            zip(programmes, thread_map(lambda each: each.rate(price), list(programmes.values())), strict=True)
        )
        for (
            designer,
            rate,
        ) in rates.items():  # interpolating adds a little, which shows where periodic is best
            period = designer.best_period(price)
            rates[designer] = min(rate, designer.rates[period] + price / period)
        total = sum(count * max(relaxed[d].rate(price), rates.get(d, 0.0)) for d, count in copies.items())
        return total - price * scenario.channels

    best = 0.0
    if len(scenario.loops) > scenario.channels:
        coarse = grids(_COARSE)
        values = {0.0: bound(coarse, 0.0)}
        low, high = 0.0, 1.5 * clearing + 0.25 * values[0.0] / len(scenario.loops)
        for _ in track(range(_PRICES), "working out the tight bound"):  # the bound is concave in the price
            best = max(values, key=values.__getitem__)
            price = best + 0.4 * (high - best) if high - best > best - low else best - 0.4 * (best - low)
            values[price] = bound(coarse, price)
            best = max(values, key=values.__getitem__)
            low = max((p for p in values if p < best), default=low)
            high = min((p for p in values if p > best), default=high)
    return max(bound(grids(points), best), lower_bound(scenario) if scenario.lower_bound_holds else 0.0)
