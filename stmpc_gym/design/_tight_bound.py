"""The numerical lower bound that counts held inputs."""

from collections import Counter
from functools import lru_cache

from stmpc_gym._support.errors import warn
from stmpc_gym._support.progress import track
from stmpc_gym._support.threads import thread_map
from stmpc_gym._support.values import integer
from stmpc_gym.design._bound import lower_bound, slot_price
from stmpc_gym.design._designer import Designer, designers
from stmpc_gym.design._held_inputs import HeldInputs, Relaxed
from stmpc_gym.scenario import Scenario, ScenarioLike

_POINTS, _COARSE = 49, 21  # per axis: for the bound, and to find its price
_MOST_WORK = 600  # waits times regimes squared, over all kinds of loop that get a grid
_PRICES = 7


def tight_bound(scenario: ScenarioLike, points: int | None = None) -> float | None:
    """Bound the cost of any policy more tightly than `lower_bound` does, by counting that inputs are held.

    The bound is numerical, and docs/bounds.md has the method. Under gusts it is that of a scheduler which is
    told the regime.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        points: The grid's points per axis. By default 49.

    Returns:
        The long-run cost per slot below which no policy gets. None where no bound holds. Unless `points` is
        given, also None, with a warning, where it would take long.
    """
    scenario = Scenario.load(scenario)
    if not scenario.tight_bound_holds:
        return None
    work = sum(len(d.waits) * (4 if d.loop.gusts else 1) for d in set(designers(scenario)) if _fits_a_grid(d))
    if points is None and work > _MOST_WORK:
        warn(
            "the tight bound is skipped, as it would take long for so many kinds of loop and waits. "
            f"For it all the same, call design.tight_bound(scenario, points={_POINTS})."
        )
        return None
    return _solve(scenario, _POINTS if points is None else integer("points", points, 11, 301) | 1)


def _fits_a_grid(designer: Designer) -> bool:
    loop, model = designer.loop, designer.model
    return model.states <= 2 and bool(model.W.any()) and not (loop.C is not None and loop.impulse_probability)


@lru_cache(maxsize=16)
def _solve(scenario: Scenario, points: int) -> float:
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
