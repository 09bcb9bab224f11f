"""The scoreboard behind `suite`, `challenge` and `rank`: episodes' costs by policy and task, and the scores.

A score is the geometric mean over the tasks of one policy's cost over another's, in the same episodes.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from stmpc_gym._support.types import FloatArray
from stmpc_gym.benchmark._statistics import Interval, half_width, mean_interval

K = TypeVar("K", bound=Hashable)
# What a score's interval covers. Each task's own error is "independent" of the others', or "shared" with
# them, as when one training seed serves all. Or the tasks are a "sample", and their spread is what counts.
Errors = Literal["independent", "shared", "sample"]


class Estimate(NamedTuple):
    value: float
    interval: Interval


@dataclass(frozen=True)
class Scoreboard:
    costs: Mapping[Hashable, Mapping[str, FloatArray]]  # by policy and task: (training seeds, episodes)
    reference: Hashable  # the policy that the others are scored against
    errors: Errors

    @property
    def tasks(self) -> list[str]:
        return list(self.costs[self.reference])

    def score(self, policy: Hashable, task: str | None = None, against: Hashable = None) -> Estimate:
        """Score a policy on one task or on all, against another policy or the reference."""
        own = self.costs[policy]
        other = self.costs[self.reference if against is None else against]
        tasks = self.tasks if task is None else [task]
        logs = np.array([math.log(own[each].mean() / other[each].mean()) for each in tasks])
        if self.errors == "sample" and len(tasks) > 1:
            error: float | None = half_width(logs)
        else:
            error = self._joined([_log_error(own[each], other[each]) for each in tasks])
        value = math.exp(logs.mean())
        if error is None:
            return Estimate(value, (None, None))
        return Estimate(value, (value * math.exp(-error), value * math.exp(error)))

    def percent_above(self, policy: Hashable, against: Hashable, task: str | None = None) -> Estimate:
        if policy == against:
            return Estimate(0.0, (0.0, 0.0))
        return in_percent(self.score(policy, task, against))

    def ranked(self, policies: Iterable[K], task: str | None = None) -> list[K]:
        """Sort policies, the best first."""
        return sorted(policies, key=lambda policy: self.score(policy, task).value)

    def coverage(self, policies: Iterable[Hashable]) -> str:
        """Say what the intervals of these policies' scores cover."""
        if self.errors == "sample" and len(self.tasks) > 1:
            return "The 95 % intervals are over the networks."
        if min(len(costs) for policy in policies for costs in self.costs[policy].values()) == 1:
            return "The 95 % intervals are over episodes alone: one seed says nothing of how training varies."
        return "The 95 % intervals are over training seeds and episodes."

    def _joined(self, errors: list[float | None]) -> float | None:
        known = [error for error in errors if error is not None]
        if len(known) < len(errors):
            return None
        return (sum(known) if self.errors == "shared" else math.hypot(*known)) / len(known)


def in_percent(ratio: Estimate) -> Estimate:
    """Turn a ratio into the percentage by which it lies above 1."""
    low, high = (None if end is None else 100 * (end - 1) for end in ratio.interval)
    return Estimate(100 * (ratio.value - 1), (low, high))


def _log_error(costs: FloatArray, reference: FloatArray) -> float | None:
    """Give half the interval for the logarithm of two means' ratio, by the delta method."""
    low, high = mean_interval(costs / costs.mean(), reference / reference.mean())
    return None if low is None or high is None else (high - low) / 2
