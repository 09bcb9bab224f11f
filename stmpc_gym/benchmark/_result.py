"""One policy's row in a report, and when its mean cannot be trusted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from stmpc_gym._support.types import FloatArray
from stmpc_gym.benchmark._running import Contender
from stmpc_gym.benchmark._statistics import (
    Interval,
    interquartile_interval,
    interquartile_mean,
    mean_interval,
    probability_of_improvement,
)
from stmpc_gym.benchmark._verdicts import caveat, ignored
from stmpc_gym.policies import Evaluator
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Totals

BOOKED = ("booked", "hold")
ANOTHER_KIND = "Polled and event-triggered rows run on another kind of network, where nothing is booked."


@dataclass(frozen=True)
class LoopResult:
    name: str
    control_cost: float
    control_cost_ci: Interval
    sampling_cost: float
    mean_interval: float  # slots between samples
    peaks: tuple[float, ...] = ()  # per state, its largest size in any episode
    saturation: float | None = None  # the share of slots with an input at its limit; None without limits
    state_names: tuple[str, ...] = ()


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
    """One policy's row in a `Report`.

    Costs are per slot, summed over the loops, and averaged over episodes and training seeds.

    Attributes:
        policy: The row's name.
        control: The name of the gains that it ran under.
        shield: Whether it ran behind the shield.
        description: What was tuned or found.
        cost: The control cost plus the sampling cost.
        cost_ci: The two ends of its 95 % interval.
        control_cost: x'Qx + u'Ru, and trips.
        sampling_cost: The samples' alpha / wait.
        mean_interval: The mean wait, in slots.
        repaired: The share of its actions that were masked and moved.
        diverged: The share of episodes that diverged. Their charge is part of the cost.
        vs_mpc: Against the MPC in the same episodes: the `difference` (below 0 is better), its
            `difference_ci`, and the `probability_of_improvement`.
        vs_best_baseline: For agents and your own policies, the same `against` the report's cheapest baseline
            that books, or is of their own kind.
        training_seeds: Where there are several: their `costs`, the interquartile mean `iqm`, and `iqm_ci`.
        loops: Per loop: `name`, `control_cost`, `sampling_cost`, `mean_interval`, its states' `peaks`, and
            the share of slots in `saturation`.
        episode_costs: (training seeds, episodes).
        trips: Per episode, of all loops.
        assumption: What had to be assumed about a model's gains, its wrappers or its random numbers.
        caveat: Why the true mean may lie far outside the interval, if it may.
        follows: The baseline that decides in its place, if one does.
        ignores: The keys of the scenario that it decides without: `loss.by_slot` or `command_loss`.
        network: "booked", or for a policy of `Polling-v1`, "polled" or "event-triggered".
        actuator: "hold", or there also "predict".
    """

    policy: str
    control: str
    shield: bool
    description: str
    cost: float
    cost_ci: Interval
    control_cost: float
    sampling_cost: float
    mean_interval: float
    repaired: float
    diverged: float
    vs_mpc: Comparison
    vs_best_baseline: Comparison | None
    training_seeds: Seeds | None
    loops: tuple[LoopResult, ...]
    episode_costs: FloatArray = field(repr=False, compare=False)
    trips: float = 0.0
    assumption: str = field(default="", repr=False, compare=False)
    caveat: str = ""
    follows: str = ""
    ignores: str = ""
    network: str = "booked"
    actuator: str = "hold"

    @property
    def kind(self) -> str:
        """The network and the actuator, as a table shows them."""
        return self.network if self.actuator == "hold" else f"{self.network}, predict"


def kind_of(evaluator: Evaluator) -> tuple[str, str]:
    """Name its network and its actuators."""
    polling = evaluator.simulator.polling
    return (polling.network, polling.actuator) if polling else BOOKED


def is_certain(evaluators: Sequence[Evaluator]) -> bool:
    """Whether all episodes are known to be alike, so that one is enough."""
    return all(each.listing.repeatable and not each.scenario.is_random for each in evaluators)


def result_of(
    row: Sequence[Contender], runs: Sequence[Totals], mpc: FloatArray, best: tuple[str, FloatArray] | None
) -> Result:
    """Sum up each training seed's episodes, against those of the MPC and of the best baseline."""
    evaluators = [each.evaluator for each in row]
    pairs = list(zip(evaluators, runs, strict=True))
    costs = np.array([run.cost for run in runs])
    totals = Totals.join(runs)
    certain = is_certain(evaluators)
    gains = ", ".join(dict.fromkeys(each.simulator.control.name for each in evaluators))
    assumption = _joined((text for each, run in pairs for text in each.assumptions(run)), ". It is also ")
    caveats = [caveat(each, run) for each, run in pairs]
    network, actuator = kind_of(evaluators[0])
    decisions = max(totals.decisions.sum(), 1)
    return Result(
        policy=row[0].name,
        control="own inputs" if totals.chose_inputs.any() else gains,
        shield=any(each.simulator.shield for each in evaluators),
        description=_joined(map(_description, evaluators)) or assumption,
        cost=float(costs.mean()),
        cost_ci=mean_interval(costs, certain=certain),
        control_cost=float(totals.control_cost.sum(axis=1).mean()),
        sampling_cost=float(totals.sampling_cost.sum(axis=1).mean()),
        mean_interval=float(totals.waited.sum() / decisions),
        repaired=float(totals.repairs.sum() / decisions),
        diverged=float(totals.diverged.mean()),
        vs_mpc=_comparison(costs, "mpc", mpc, certain),
        vs_best_baseline=_comparison(costs, *best, certain) if best else None,
        training_seeds=_seeds(costs, certain) if len(runs) > 1 else None,
        loops=loop_results(evaluators[0].scenario, runs, certain),
        episode_costs=costs,
        trips=float(totals.trips.sum(axis=1).mean()),
        assumption=assumption,
        caveat=next((text for text in caveats if text), ""),
        follows=_joined(each.policy.follows for each in evaluators),
        ignores=_joined(map(ignored, evaluators)),
        network=network,
        actuator=actuator,
    )


def _joined(texts: Iterable[str], separator: str = "; ") -> str:
    """Join the distinct texts that are not empty."""
    return separator.join(text for text in dict.fromkeys(texts) if text)


def _description(evaluator: Evaluator) -> str:
    policy = evaluator.policy
    is_variant = policy.scenario.digest != evaluator.scenario.digest
    if policy.description and evaluator.listing.baseline and is_variant:
        # What follows the first part is the cost that it expected, or its claim to be the best.
        return f"built for a variant of this scenario, and there: {policy.description.partition(';')[0]}"
    return policy.description


def _comparison(costs: FloatArray, against: str, reference: FloatArray, certain: bool) -> Comparison:
    difference = costs - reference
    return Comparison(
        against=against,
        difference=float(difference.mean()),
        difference_ci=mean_interval(difference, certain=certain),
        probability_of_improvement=probability_of_improvement(costs, reference),
    )


def _seeds(costs: FloatArray, certain: bool) -> Seeds:
    means = costs.mean(axis=1)
    return Seeds(
        tuple(means.tolist()), interquartile_mean(means), interquartile_interval(costs, certain=certain)
    )


def loop_results(scenario: Scenario, runs: Sequence[Totals], certain: bool) -> tuple[LoopResult, ...]:
    totals = Totals.join(runs)
    costs = np.array([run.control_cost for run in runs])  # (training seeds, episodes, loops)
    peaks = totals.peaks.max(axis=0).tolist()
    starts = [0, *accumulate(loop.model.states for loop in scenario.loops)]
    return tuple(
        LoopResult(
            name=loop.name,
            control_cost=float(costs[..., index].mean()),
            control_cost_ci=mean_interval(costs[..., index], certain=certain),
            sampling_cost=float(totals.sampling_cost[:, index].mean()),
            mean_interval=float(totals.waited[:, index].sum() / max(totals.decisions[:, index].sum(), 1)),
            peaks=tuple(peaks[starts[index] : starts[index] + loop.states]),
            saturation=None if loop.input_limit is None else float(totals.saturation[:, index].mean()),
            state_names=loop.labels[0],
        )
        for index, loop in enumerate(scenario.loops)
    )
