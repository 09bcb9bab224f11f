"""How many samples a policy saves against periodic sampling of equal control cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from stmpc_gym._support.types import FloatArray
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._statistics import Interval

_RESAMPLES = 400


@dataclass(frozen=True)
class Saving:
    """The share of its samples that periodic sampling would be spared."""

    share: float
    share_ci: Interval
    # "at least": no periodic schedule costs so little. "at most": the slowest one costs less.
    bound: Literal["at least", "at most"] | None


def savings(results: Sequence[Result], periodic: Sequence[Result], is_random: bool) -> list[Saving | None]:
    """Set each result against the schedules, on the same episodes. The intervals come from resampling those.

    Between two schedules, the samples and the cost are those of using each for a share of the time.
    """
    sound = [each for each in periodic if not each.diverged]
    if not sound or not results:
        return [None] * len(results)
    episodes = results[0].episode_costs.shape[1]
    generator = np.random.default_rng(0)
    estimates, bounds = _shares(results, sound, np.arange(episodes))
    draws = generator.integers(episodes, size=(_RESAMPLES, episodes))
    resampled = [_shares(results, sound, drawn)[0] for drawn in draws]
    intervals = np.quantile(resampled, [0.025, 0.975], axis=0).T.tolist()
    has_interval = episodes > 1 or not is_random
    return [
        None if result.diverged else Saving(share, (low, high) if has_interval else (None, None), bound)
        for result, share, (low, high), bound in zip(
            results, estimates.tolist(), intervals, bounds, strict=True
        )
    ]


def _shares(
    results: Sequence[Result], periodic: Sequence[Result], episodes: np.ndarray
) -> tuple[FloatArray, list[Literal["at least", "at most"] | None]]:
    samples, costs = _means(results, episodes)
    known_samples, known_costs = _frontier(*_means(periodic, episodes))
    needed = np.interp(costs, known_costs[::-1], known_samples[::-1])
    least, most = known_costs[-1] * (1 - 1e-9), known_costs[0] * (1 + 1e-9)
    return 1 - samples / needed, [
        "at least" if cost < least else "at most" if cost > most else None for cost in costs
    ]


def _means(results: Sequence[Result], episodes: np.ndarray) -> tuple[FloatArray, FloatArray]:
    samples = [each.episode_samples[:, episodes].mean() for each in results]
    costs = [each.episode_control_costs[:, episodes].mean() for each in results]
    return np.array(samples), np.array(costs)


def _frontier(samples: FloatArray, costs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Keep the schedules that no mixture of others beats: the lower convex hull, as long as it falls."""
    hull: list[tuple[float, float]] = []
    for point in sorted(zip(samples.tolist(), costs.tolist(), strict=True)):
        if hull and point[1] >= hull[-1][1]:
            continue
        while len(hull) > 1 and _slope(hull[-2], point) <= _slope(hull[-2], hull[-1]):
            hull.pop()
        hull.append(point)
    kept_samples, kept_costs = np.transpose(hull)
    return kept_samples, kept_costs


def _slope(first: tuple[float, float], second: tuple[float, float]) -> float:
    return (second[1] - first[1]) / (second[0] - first[0])
