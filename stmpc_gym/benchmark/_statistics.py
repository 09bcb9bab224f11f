"""Intervals over episodes, and over training seeds."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from stmpc_gym._types import FloatArray

Interval = tuple[float | None, float | None]  # 95 %; None where one sample cannot give one
_RESAMPLES = 2000


def mean_interval(costs: FloatArray) -> Interval:
    """For the mean of (training seeds, episodes): Student's t for one seed, a bootstrap for several."""
    if len(costs) > 1:
        return bootstrap(costs, np.mean)
    if (count := costs.size) == 1:
        return None, None
    half = float(stdtrit(count - 1, 0.975) * costs.std(ddof=1) / np.sqrt(count))
    return float(costs.mean()) - half, float(costs.mean()) + half


def interquartile_mean(values: FloatArray) -> float:
    cut = len(values) // 4
    return float(np.sort(values)[cut : len(values) - cut].mean())


def bootstrap(costs: FloatArray, statistic: Callable[[FloatArray], float]) -> Interval:
    """The percentile interval of a statistic of the seeds' means. All seeds share a draw of episodes."""
    generator, (seeds, episodes) = np.random.default_rng(0), costs.shape
    values = [
        statistic(
            costs[:, generator.integers(episodes, size=episodes)].mean(axis=1)[
                generator.integers(seeds, size=seeds)
            ]
        )
        for _ in range(_RESAMPLES)
    ]
    low, high = np.quantile(values, [0.025, 0.975])
    return float(low), float(high)


def probability_of_improvement(costs: FloatArray, reference: FloatArray) -> float:
    """How often a training seed costs less than the reference in the same episode. A tie counts half."""
    return float(((costs < reference) + (costs == reference) / 2).mean())
