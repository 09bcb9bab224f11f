"""One score over several tasks: the geometric mean of a policy's costs over a reference's.

The suite and the challenge both score by this.
"""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from stmpc_gym._support.types import FloatArray
from stmpc_gym.benchmark._statistics import Interval, half_width, mean_interval

# What the score's interval covers. Each task's own error is "independent" of the others', or "shared" with
# them, as when one training seed serves all. Or the tasks are a "sample", and their spread is what counts.
Errors = Literal["independent", "shared", "sample"]


class Ratio(NamedTuple):
    value: float
    interval: Interval


class Score(NamedTuple):
    ratios: list[Ratio]  # one per task
    value: float
    interval: Interval


def score_of(tasks: Iterable[tuple[FloatArray, FloatArray]], errors: Errors) -> Score:
    """Score each task's pair of costs: the policy's and the reference's, as (training seeds, episodes)."""
    ratios = [ratio_of(costs, reference) for costs, reference in tasks]
    logs = np.array([math.log(ratio.value) for ratio in ratios])
    log_errors = [math.log(high / value) for value, (_, high) in ratios if high is not None]
    if errors == "sample":
        error = half_width(logs) if len(logs) > 1 else None
    elif len(log_errors) < len(ratios):
        error = None
    elif errors == "independent":
        error = math.hypot(*log_errors) / len(ratios)
    else:
        error = sum(log_errors) / len(ratios)
    return Score(ratios, *_with_log_error(math.exp(logs.mean()), error))


def ratio_of(costs: FloatArray, reference: FloatArray) -> Ratio:
    """Divide two means of the same episodes. The interval is the delta method's, for the logarithm."""
    low, high = mean_interval(costs / costs.mean(), reference / reference.mean())
    error = None if low is None or high is None else (high - low) / 2
    return _with_log_error(float(costs.mean() / reference.mean()), error)


def _with_log_error(value: float, error: float | None) -> Ratio:
    if error is None:
        return Ratio(value, (None, None))
    return Ratio(value, (value * math.exp(-error), value * math.exp(error)))
