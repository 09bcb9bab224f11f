"""Intervals over episodes, and over training seeds."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from stmpc_gym._support.types import FloatArray

Interval = tuple[float | None, float | None]  # 95 %; None where one sample cannot give one


def mean_interval(costs: FloatArray, other: FloatArray | None = None, *, certain: bool = False) -> Interval:
    """For the mean of (training seeds, episodes), less that of `other` in the same episodes.

    Episodes and each side's seeds are independent sources of spread. Each gets Student's half-width, and
    those add as squares (Banerjee), which errs on the wide side however unequal they are. One episode says
    nothing of the spread, unless it is `certain` that there is none.
    """
    sides = [costs] if other is None else [costs, -other]
    by_episode = np.sum([side.mean(axis=0) for side in sides], axis=0)
    return _around(
        float(by_episode.mean()), by_episode, [_half_width(side.mean(axis=1)) for side in sides], certain
    )


def ratio_of(costs: FloatArray, other: FloatArray) -> tuple[float, Interval]:
    """Of two means in the same episodes. To first order, its logarithm errs as the shares' difference."""
    low, high = mean_interval(costs / costs.mean(), other / other.mean())
    return _scaled(
        float(costs.mean() / other.mean()), None if low is None or high is None else (high - low) / 2
    )


def geometric_mean(ratios: Sequence[tuple[float, Interval]], independent: bool) -> tuple[float, Interval]:
    """Errors that are not `independent` are taken to add up in full."""
    errors = [math.log(high / ratio) for ratio, (_, high) in ratios if high is not None]
    error = (math.hypot(*errors) if independent else sum(errors)) / len(ratios)
    mean = math.exp(np.mean([math.log(ratio) for ratio, _ in ratios]))
    return _scaled(mean, error if len(errors) == len(ratios) else None)


def _scaled(ratio: float, error: float | None) -> tuple[float, Interval]:
    return ratio, (None, None) if error is None else (ratio * math.exp(-error), ratio * math.exp(error))


def interquartile_mean(values: FloatArray) -> float:
    cut = len(values) // 4
    return float(np.sort(values)[cut : len(values) - cut].mean())


def interquartile_interval(costs: FloatArray, *, certain: bool = False) -> Interval:
    """For the interquartile mean of the seeds' costs, whose spread is that of Tukey and McLaughlin."""
    means = np.sort(costs.mean(axis=1))
    cut, count = len(means) // 4, len(means)
    kept, winsorised = count - 2 * cut, means.clip(means[cut], means[-1 - cut])
    half = stdtrit(kept - 1, 0.975) * math.sqrt(count * winsorised.var() / (kept * (kept - 1)))
    return _around(interquartile_mean(means), costs.mean(axis=0), [half], certain)


def probability_of_improvement(costs: FloatArray, reference: FloatArray) -> float:
    """How often a training seed costs less than the reference in the same episode. A tie counts half."""
    return float(((costs < reference) + (costs == reference) / 2).mean())


def _around(centre: float, by_episode: FloatArray, over_seeds: list[float], certain: bool) -> Interval:
    if len(by_episode) == 1 and not certain:
        return None, None
    half = math.hypot(_half_width(by_episode), *over_seeds)
    return centre - half, centre + half


def _half_width(values: FloatArray) -> float:
    count = len(values)
    return float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count)) if count > 1 else 0.0
