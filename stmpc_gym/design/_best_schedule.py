"""The search for the periodic schedule of least expected cost."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stmpc_gym._support.memo import remembered
from stmpc_gym._support.progress import track
from stmpc_gym._support.reservations import Options, first_waits
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray
from stmpc_gym.design._bound import clearing_price, dual_value
from stmpc_gym.design._designer import Designer, designers
from stmpc_gym.design._periodic_cost import loop_costs, periodic_cost
from stmpc_gym.design._schedule import cheapest, rule_is_plain
from stmpc_gym.scenario import Scenario, ScenarioLike

_WHOLE_FRAME = 420  # up to here, one frame that every wait divides is searched
_LONGEST_FRAME = 120
_NODES = 300  # per frame
_MANY, _TOLERANCE = 50, 0.0025  # with more distinct loops, a schedule may cost this share more than the best
_SCALE = 1e4  # of the costs that the solver gets
_ENTRIES = 500_000  # of all frames' constraint matrices together


@dataclass(frozen=True)
class BestSchedule:
    periods: tuple[int, ...]
    offsets: tuple[int, ...]
    cost: float
    proven: bool  # to be the best in the class searched
    searched: str


def best_schedule(scenario: ScenarioLike) -> BestSchedule:
    """Search for the conflict-free periodic schedule of least exact expected cost over the horizon.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        Each loop's `periods` and `offsets` in slots, the `cost` per slot, the class of schedules that was
        `searched`, and whether this one is `proven` best in it.
    """
    return _kept(Scenario.load(scenario))


@lru_cache(maxsize=8)
def _kept(scenario: Scenario) -> BestSchedule:
    return remembered("best-periodic", scenario, BestSchedule, lambda: _search(scenario))


def _search(scenario: Scenario) -> BestSchedule:
    """Solve one integer programme per frame, over the periods that divide the frame.

    Short frames come first. The best schedule so far then rules out most options of the longer ones.
    """
    # Loops of a kind are interchangeable, which removes the symmetry, unless the rule tells them apart.
    labels = scenario.kinds if rule_is_plain(scenario) else range(len(scenario.loops))
    leaders, owner_of, copies = np.unique(list(labels), return_inverse=True, return_counts=True)
    options = _options(scenario, [(designers(scenario)[k], scenario.first_slots[k]) for k in leaders])
    frames, limit = _frames(scenario, sorted(set(options.period.tolist())))
    tolerance = _TOLERANCE if len(copies) > _MANY and frames != [0] else 0.0

    periods, offsets = np.array(scenario.periods), np.array(scenario.first_waits)  # always accepted
    best, proven, entries = periodic_cost(scenario, scenario.periods, scenario.first_waits), True, 0
    for frame in track(frames, "searching for the best periodic schedule"):
        within = options.take(frame % options.period == 0) if frame else options
        promising = _promising(within, copies.tolist(), scenario.channels, best)
        if not promising.any():
            continue
        candidates = within.take(promising)
        if not frame:
            taken = np.zeros(len(candidates.owner), dtype=np.int64)
            for owner, count in enumerate(copies):
                taken[np.where(candidates.owner == owner, candidates.cost, np.inf).argmin()] = count
        else:
            entries += int((frame // candidates.period).sum())
            if entries > _ENTRIES and math.isfinite(best) and frame != frames[0]:
                proven = False
                break
            scaled, cutoff = _scaled(candidates, copies, best)
            found, finished = cheapest(
                scenario, scaled, copies.tolist(), _NODES, cutoff=cutoff, tolerance=_SCALE * tolerance
            )
            proven &= finished
            if found is None:
                continue
            taken = found
        if (cost := float(taken @ candidates.cost)) < best:
            best, order = cost, np.argsort(owner_of, kind="stable")
            periods[order] = np.repeat(candidates.period, taken)
            offsets[order] = np.repeat(candidates.first, taken) - np.array(scenario.first_slots)[order]

    searched = "one period and one offset per loop, from its waits, under that period's own gains"
    if limit:
        searched += f", repeating within {limit} slots"
    if any(len(d.rates) < len(d.waits) for d in designers(scenario)):
        searched += ", among the periods that were designed"
    if tolerance:
        searched += f", to within {100 * tolerance:g} % of the cost"
    return BestSchedule(tuple(periods.tolist()), tuple(offsets.tolist()), best, proven, searched)


def _options(scenario: Scenario, owners: list[tuple[Designer, int]]) -> Options:
    """Each owner is a kind of loop with its first slot."""
    costs = {}
    for designer, slot in track(dict.fromkeys(owners), "costing the periods"):
        rows = []
        for period in designer.rates:
            firsts = np.array(first_waits(designer.waits.tolist(), period))
            cost = loop_costs(designer, designer.table(period), period, firsts, scenario.horizon, slot)
            rows.append(np.array([np.full(len(firsts), period), slot + firsts, cost])[:, cost < 1e100])
        costs[designer, slot] = np.hstack(rows)
    owner = np.repeat(np.arange(len(owners)), [costs[each].shape[1] for each in owners])
    period, first, cost = np.hstack([costs[each] for each in owners])
    return Options(owner, period.astype(np.int64), first.astype(np.int64), cost)


def _frames(scenario: Scenario, periods: list[int]) -> tuple[list[int], int | None]:
    """The frames to search (0: the loops do not compete), and the limit if they leave schedules out."""
    if len(scenario.loops) <= scenario.channels:
        return [0], None
    whole = math.lcm(*periods)
    limit = max(_LONGEST_FRAME, *periods, 1)
    frames = {math.lcm(*(p for p in periods if frame % p == 0)) for frame in range(1, limit + 1)}
    if whole <= _WHOLE_FRAME:
        return sorted(frames | {whole}), None
    return sorted(frames), limit


def _promising(options: Options, copies: list[int], channels: int, best: float) -> BoolArray:
    """The options that can be part of a schedule cheaper than `best`, by the relaxation to average load."""
    nothing = np.zeros(len(options.owner), dtype=bool)
    both: FloatArray = np.array([options.cost, 1 / options.period])
    by_owner = np.split(both, np.searchsorted(options.owner, range(1, len(copies))), axis=1)
    if not all(own.size for own in by_owner):
        return nothing
    weighted = [own * count for own, count in zip(by_owner, copies, strict=True)]
    if sum(own[1].min() for own in weighted) > channels + 1e-9:
        return nothing
    price = clearing_price(weighted, channels)
    excess = np.concatenate([(cost + price * load) - (cost + price * load).min() for cost, load in by_owner])
    return dual_value(weighted, channels, price) + excess < best * (1 - 1e-12)


def _scaled(options: Options, copies: IntArray, best: float) -> tuple[Options, float]:
    """The same choice with costs that suit the solver's absolute tolerances, and `best` in those costs."""
    least = np.full(len(copies), np.inf)
    np.minimum.at(least, options.owner, options.cost)
    scale = least.sum() or 1.0
    excess, room = (options.cost - least[options.owner]) / scale, (best - least @ copies) / scale
    cost = _SCALE * np.where(excess < 1e6, excess, 1e6 * (1 + np.log(np.maximum(excess, 1e6) / 1e6)))
    return options._replace(cost=cost), _SCALE * room if room < 100 else math.inf
