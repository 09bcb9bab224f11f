"""Intervals over episodes, and over training seeds."""

import math

import numpy as np
from scipy.special import stdtrit

from stmpc_gym._support.types import FloatArray

Interval = tuple[float | None, float | None]  # 95 %; None where one sample cannot give one


def mean_interval(costs: FloatArray, other: FloatArray | None = None, *, certain: bool = False) -> Interval:
    """Give the interval for the mean of (training seeds, episodes), less that of `other`.

    Episodes and each side's seeds are independent sources of spread. Each gets Student's half-width, and
    those add as squares (Banerjee), which errs on the wide side however unequal they are. One episode says
    nothing of the spread, unless it is `certain` that there is none.
    """
    sides = [costs] if other is None else [costs, -other]
    by_episode = np.sum([side.mean(axis=0) for side in sides], axis=0)
    over_seeds = [half_width(side.mean(axis=1)) for side in sides]
    return _around(float(by_episode.mean()), by_episode, over_seeds, certain)


def interquartile_mean(values: FloatArray) -> float:
    cut = len(values) // 4
    return float(np.sort(values)[cut : len(values) - cut].mean())


def interquartile_interval(costs: FloatArray, *, certain: bool = False) -> Interval:
    """Give Tukey and McLaughlin's interval for the interquartile mean of the seeds' costs."""
    means = np.sort(costs.mean(axis=1))
    count = len(means)
    cut = count // 4
    kept = count - 2 * cut
    winsorised = means.clip(means[cut], means[-1 - cut])
    half = stdtrit(kept - 1, 0.975) * math.sqrt(count * winsorised.var() / (kept * (kept - 1)))
    return _around(interquartile_mean(means), costs.mean(axis=0), [half], certain)


def probability_of_improvement(costs: FloatArray, reference: FloatArray) -> float:
    """Find how often a training seed costs less than the reference in an episode. A tie counts half."""
    return float(((costs < reference) + (costs == reference) / 2).mean())


def _around(centre: float, by_episode: FloatArray, over_seeds: list[float], certain: bool) -> Interval:
    if len(by_episode) == 1 and not certain:
        return None, None
    half = math.hypot(half_width(by_episode), *over_seeds)
    return centre - half, centre + half


def half_width(values: FloatArray) -> float:
    """Give half of Student's 95 % interval for a mean. It is 0 for a single value."""
    count = len(values)
    return float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count)) if count > 1 else 0.0
