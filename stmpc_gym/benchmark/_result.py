"""One policy's row in a report."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stmpc_gym._types import FloatArray
from stmpc_gym.benchmark._statistics import (
    Interval,
    bootstrap,
    interquartile_mean,
    mean_interval,
    probability_of_improvement,
)
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._batch import Totals


@dataclass(frozen=True)
class LoopResult:
    name: str
    control_cost: float
    control_cost_ci: Interval
    sampling_cost: float
    mean_interval: float  # slots between samples


@dataclass(frozen=True)
class Comparison:
    """A policy against another, episode by episode."""

    against: str
    difference: float  # below 0 is better
    difference_ci: Interval
    probability_of_improvement: float


@dataclass(frozen=True)
class Seeds:
    """The spread over training seeds."""

    costs: tuple[float, ...]
    iqm: float  # their interquartile mean
    iqm_ci: Interval


@dataclass(frozen=True)
class Result:
    """Costs are per slot, summed over loops, and averaged over episodes and training seeds."""

    policy: str
    control: str  # the gain table that it ran under
    shield: bool
    description: str
    cost: float  # control plus sampling
    cost_ci: Interval
    control_cost: float
    sampling_cost: float
    mean_interval: float
    repaired: float  # share of actions
    diverged: float  # share of episodes; their charge is part of the cost
    vs_mpc: Comparison
    vs_best_baseline: Comparison | None  # for trained agents and users' policies
    training_seeds: Seeds | None  # where there are several
    loops: tuple[LoopResult, ...]
    episode_costs: FloatArray = field(repr=False, compare=False)  # (training seeds, episodes)


def costs_of(runs: Sequence[Totals]) -> FloatArray:
    return np.array([totals.cost for totals in runs])


def interval(scenario: Scenario, costs: FloatArray) -> Interval:
    """One episode says nothing of the spread, unless nothing in the scenario is random."""
    certain = not any(loop.W.any() or loop.initial_variance or loop.link.rate for loop in scenario.loops)
    return (costs.item(), costs.item()) if costs.size == 1 and certain else mean_interval(costs)


def comparison(scenario: Scenario, costs: FloatArray, against: str, reference: FloatArray) -> Comparison:
    difference = costs - reference
    chance = probability_of_improvement(costs, reference)
    return Comparison(against, float(difference.mean()), interval(scenario, difference), chance)


def over_seeds(costs: FloatArray) -> Seeds | None:
    if len(costs) == 1:
        return None
    means = costs.mean(axis=1)
    return Seeds(tuple(means.tolist()), interquartile_mean(means), bootstrap(costs, interquartile_mean))


def loop_results(scenario: Scenario, runs: Sequence[Totals]) -> tuple[LoopResult, ...]:
    totals = Totals.join(runs)
    by_episode = np.mean([run.control_cost for run in runs], axis=0)
    return tuple(
        LoopResult(
            name=loop.name,
            control_cost=float(by_episode[:, index].mean()),
            control_cost_ci=interval(scenario, by_episode[None, :, index]),
            sampling_cost=float(totals.sampling_cost[:, index].mean()),
            mean_interval=float(totals.waited[:, index].sum() / totals.decisions[:, index].sum()),
        )
        for index, loop in enumerate(scenario.loops)
    )
