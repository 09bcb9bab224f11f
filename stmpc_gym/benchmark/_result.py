"""One policy's row in a report: numbers, and a list of flags."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.benchmark._running import Contender
from stmpc_gym.benchmark._statistics import (
    Interval,
    interquartile_interval,
    interquartile_mean,
    mean_interval,
    probability_of_improvement,
)
from stmpc_gym.benchmark._verdicts import Verdict, verdict_on
from stmpc_gym.policies import Evaluation, Evaluator
from stmpc_gym.scenario import tracking_of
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
    terminal_period: int | None = None  # of its gains; None if they have none, or the training seeds differ
    unstable: bool = False  # under its loss, at its period or its mean wait
    ran_away: float = 0.0  # the share of the episodes
    rms_errors: tuple[float, ...] = ()  # of each output that follows a setpoint, or else of each state
    error_names: tuple[str, ...] = ()
    samples_per_slot: float = 0.0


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

    With several training seeds, the seeds and the episodes each have a Student interval, and their
    half-widths add as squares. That of the interquartile mean is Tukey and McLaughlin's. The
    `probability_of_improvement` is the share of episodes won, where a tie counts half. These are the flags:

    - own-gains: it has gains or inputs of its own.
    - diverged: some episodes did.
    - unstable: a loop is not mean-square stable at its period; or if it is polled, even with a sample in
      every slot.
    - maybe-unstable: the same for a policy whose waits vary, tested at its mean wait.
    - ran-away: a plant ran away while its input was at its limit.
    - far-from-exact: the exact cost of a periodic schedule lies far from the mean of its episodes.
    - heavy-tail: the costliest 1 % of the episodes carry over 40 % of the cost, so the interval is too
      narrow.
    - not-repeatable: an episode cost something else when it was run again.
    - solver-failed: the solver of `Constrained` gave up in some decisions.
    - ignores-slot-loss, ignores-command-loss: the baseline does not plan for `loss.by_slot`, or
      `command_loss`.

    In JSON, each of `loops` also has `control_cost_ci`, `state_names` and `error_names`. A result also has
    its `gap` and `tight_gap`, and no episodes.

    Attributes:
        policy: The row's name.
        control: The name of the gains that it ran under.
        shield: Whether it ran behind the shield.
        description: What was tuned or found.
        cost: The control cost plus the sampling cost.
        cost_ci: The two ends of its 95 % interval.
        control_cost: x'Qx + u'Ru, and trips.
        control_cost_ci: Its interval.
        sampling_cost: The samples' alpha / wait.
        mean_interval: The mean wait, in slots.
        mean_interval_ci: Its interval.
        repaired: The share of its actions that were masked and moved.
        diverged: The share of episodes that diverged. Their charge is part of the cost.
        vs_mpc: Against the MPC in the same episodes: the `difference` (below 0 is better), its
            `difference_ci`, and the `probability_of_improvement`. None on a network that cannot book.
        vs_best_baseline: For agents and your own policies, the same `against` the report's cheapest baseline
            that books, or is of their own kind.
        training_seeds: Where there are several: their `costs`, the interquartile mean `iqm`, and `iqm_ci`.
        loops: Per loop: `name`, `control_cost`, `sampling_cost`, `mean_interval`, its states' `peaks`, the
            share of slots in `saturation`, the `terminal_period` of its gains, whether it is `unstable` under
            its loss, and the share of episodes in which it `ran_away`. Its `rms_errors` are those of the
            outputs that follow its setpoint, or else of its states. `samples_per_slot` counts lost ones too.
        episode_costs: (training seeds, episodes).
        episode_control_costs: The same for the control cost.
        episode_samples: The same for the number of samples, of all loops.
        trips: Per episode, of all loops.
        ran_away: The share of episodes in which a plant ran away, with its input at its limit.
        exact_cost: That of a periodic schedule, if it is finite and the episodes miss it.
        flags: Codes for what a reader should know of this row.
        network: "booked", or for a policy of `Polling-v2`, "polled" or "event-triggered".
        actuator: "hold", or there also "predict".
    """

    policy: str
    control: str
    shield: bool
    description: str
    cost: float
    cost_ci: Interval
    control_cost: float
    control_cost_ci: Interval
    sampling_cost: float
    mean_interval: float
    mean_interval_ci: Interval
    repaired: float
    diverged: float
    vs_mpc: Comparison | None
    vs_best_baseline: Comparison | None
    training_seeds: Seeds | None
    loops: tuple[LoopResult, ...]
    episode_costs: FloatArray = field(repr=False, compare=False)
    episode_control_costs: FloatArray = field(repr=False, compare=False)
    episode_samples: IntArray = field(repr=False, compare=False)
    trips: float
    ran_away: float
    exact_cost: float | None
    flags: tuple[str, ...]
    network: str
    actuator: str

    @property
    def kind(self) -> str:
        """The network and the actuator, as a table shows them."""
        return self.network if self.actuator == "hold" else f"{self.network}, predict"


def kind_of(evaluator: Evaluator) -> tuple[str, str]:
    """Name its network and its actuators."""
    polling = evaluator.setting.polling
    return (polling.network, polling.actuator) if polling else BOOKED


def _is_certain(evaluators: Sequence[Evaluator]) -> bool:
    """Whether all episodes are known to be alike, so that one is enough."""
    return all(each.listing.repeatable and not each.scenario.is_random for each in evaluators)


def result_of(
    row: Sequence[Contender],
    runs: Sequence[Evaluation],
    mpc: FloatArray | None,
    best: tuple[str, FloatArray] | None,
) -> Result:
    """Sum up each training seed's episodes, against those of the MPC and of the best baseline."""
    evaluators = [each.evaluator for each in row]
    verdicts = list(map(verdict_on, evaluators, runs))
    costs = np.array([run.cost for run in runs])
    control_costs = np.array([run.totals.control_cost.sum(axis=1) for run in runs])
    totals = Totals.join([run.totals for run in runs])
    certain = _is_certain(evaluators)
    gains = ", ".join(dict.fromkeys(each.setting.control.name for each in evaluators))
    network, actuator = kind_of(evaluators[0])
    mean_wait, linearised_waits = _mean_wait(totals)
    exact_cost = verdicts[0].exact_cost
    return Result(
        policy=row[0].name,
        control="own inputs" if any(run.chose_inputs for run in runs) else gains,
        shield=any(each.setting.shield for each in evaluators),
        description="; ".join(filter(None, dict.fromkeys(map(_description, evaluators)))),
        cost=float(costs.mean()),
        cost_ci=mean_interval(costs, certain=certain),
        control_cost=float(control_costs.mean()),
        control_cost_ci=mean_interval(control_costs, certain=certain),
        sampling_cost=float(totals.sampling_cost.sum(axis=1).mean()),
        mean_interval=mean_wait,
        mean_interval_ci=mean_interval(linearised_waits.reshape(costs.shape), certain=certain),
        repaired=float(totals.repairs.sum() / max(totals.decisions.sum(), 1)),
        diverged=float(totals.diverged.mean()),
        vs_mpc=None if mpc is None else _comparison(costs, "mpc", mpc, certain),
        vs_best_baseline=_comparison(costs, *best, certain) if best else None,
        training_seeds=_seeds(costs, certain) if len(runs) > 1 else None,
        loops=_loop_results(evaluators, totals, verdicts, certain),
        episode_costs=costs,
        episode_control_costs=control_costs,
        episode_samples=totals.decisions.sum(axis=1).reshape(costs.shape),
        trips=float(totals.trips.sum(axis=1).mean()),
        ran_away=float(np.mean([verdict.ran_away.any(axis=1) for verdict in verdicts])),
        exact_cost=None if exact_cost == np.inf else exact_cost,
        flags=tuple(dict.fromkeys(flag.value for verdict in verdicts for flag in verdict.flags)),
        network=network,
        actuator=actuator,
    )


def _mean_wait(totals: Totals) -> tuple[float, FloatArray]:
    """The mean wait is a ratio of sums. Its interval comes from linearising that in each episode."""
    waited = totals.waited.sum(axis=1)
    decisions = totals.decisions.sum(axis=1)
    count = max(decisions.sum(), 1)
    mean = float(waited.sum() / count)
    return mean, mean + (waited - mean * decisions) * len(decisions) / count


def _description(evaluator: Evaluator) -> str:
    policy = evaluator.policy
    is_variant = policy and policy.scenario.digest != evaluator.scenario.digest
    if evaluator.description and evaluator.listing.baseline and is_variant:
        return f"as built for a variant of this scenario: {evaluator.description}"
    return evaluator.description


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


def _loop_results(
    evaluators: Sequence[Evaluator], totals: Totals, verdicts: Sequence[Verdict], certain: bool
) -> tuple[LoopResult, ...]:
    scenario = evaluators[0].scenario
    costs = totals.control_cost.reshape(len(evaluators), -1, len(scenario.loops))  # by training seed
    periods, *other_periods = {each.setting.control.periods for each in evaluators}
    has_periods = not other_periods and kind_of(evaluators[0])[1] == "hold"
    unstable = np.any([verdict.unstable for verdict in verdicts], axis=0)
    ran_away = np.mean([verdict.ran_away for verdict in verdicts], axis=(0, 1))
    peaks = totals.peaks.max(axis=0).tolist()
    errors = np.sqrt(totals.squares.mean(axis=0)).tolist()
    error_names = [own.names if (own := tracking_of(loop)) else loop.labels[0] for loop in scenario.loops]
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
            terminal_period=periods[index] if has_periods else None,
            unstable=bool(unstable[index]),
            ran_away=float(ran_away[index]),
            rms_errors=tuple(errors[starts[index] : starts[index] + len(error_names[index])]),
            error_names=error_names[index],
            samples_per_slot=float(totals.decisions[:, index].mean() / scenario.horizon),
        )
        for index, loop in enumerate(scenario.loops)
    )
