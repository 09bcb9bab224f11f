"""Sweeps: control cost against sampling, or cost against the number of channels."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from stmpc_gym import design
from stmpc_gym._support.errors import InputError, counted, listed
from stmpc_gym._support.progress import showing
from stmpc_gym._support.values import flag, integer
from stmpc_gym._support.workers import check_workers
from stmpc_gym.benchmark._compare import episode_seeds
from stmpc_gym.benchmark._result import is_certain, loop_results
from stmpc_gym.benchmark._running import Contender, contender, evaluate
from stmpc_gym.benchmark._standard import default_policies
from stmpc_gym.benchmark._statistics import mean_interval
from stmpc_gym.benchmark._sweep_result import Point, Sizing, Sweep
from stmpc_gym.benchmark._verdicts import arranging, caveat
from stmpc_gym.policies import Periodic
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Totals

_ALPHAS = (0, 0.01, 0.05, 0.13, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 500, 2500, 10**4, 10**5, 10**6)
_SIZED = ("mpc", "round-robin", "best-periodic", "lookahead")


class _Row(NamedTuple):
    contender: Contender
    alpha: float | None = None
    period: int | None = None


def sweep(
    scenario: ScenarioLike,
    alphas: Sequence[float] | None = None,
    periods: Sequence[int] | None = None,
    *,
    transient: bool = True,
    episodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    channels: int | Sequence[int] | None = None,
    arrange: bool = False,
) -> Sweep:
    """Trade control cost against sampling: run the MPC at each alpha, beside each period.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        alphas: The costs of sampling. By default 18 values from 0 to a million.
        periods: In slots. By default all that fit the network.
        transient: If false, every loop starts at rest.
        episodes: Per point, as in `compare`.
        seed: Of the first episode.
        jobs: The number of worker processes; -1 is one per core. By default the built-in policies use a
            thread per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Show a progress bar on a terminal.
        channels: One number replaces the scenario's. Several show cost against channels: for the alphas and
            periods that are given, or else for the MPC, `round-robin`, `best-periodic` and `lookahead`.
        arrange: Apply `design.arrange` first, for each number of channels.

    Returns:
        A point for each alpha and each period. It prints as a table, and `plot()` draws it.
    """
    counts = _channel_counts(channels)
    scenario = Scenario.load(scenario, channels=counts[-1] if counts else None)
    if not transient:
        scenario = _at_rest(scenario)
    seeds = episode_seeds(scenario, episodes, seed)
    arrange = flag("arrange", arrange)
    check_workers(jobs, scheduler)

    with showing(progress):
        if len(counts) > 1:
            rows, notes, refusals = _rows_by_channels(scenario, counts, alphas, periods, arrange, len(seeds))
        else:
            scenario, notes = _arranged(scenario, arrange)
            rows = _mpc_rows(scenario, _ALPHAS if alphas is None else alphas)
            rows += _periodic_rows(scenario, scenario.waits if periods is None else periods, periods is None)
        if not rows:
            raise InputError("there is nothing to sweep. Give an alpha or a period.")
        totals = evaluate([row.contender for row in rows], seeds, jobs, scheduler)

    points = tuple(map(_point, rows, totals))
    if len(counts) > 1:
        return Sizing(scenario, len(seeds), seeds.start, points, tuple(refusals), notes=tuple(notes))
    return Sweep(scenario, len(seeds), seeds.start, points, notes=tuple(notes))


def _channel_counts(channels: int | Sequence[int] | None) -> list[int]:
    if channels is None:
        return []
    given = channels if isinstance(channels, Iterable) else [channels]
    return sorted({integer("channels", count, 1, 10**4) for count in given})


def _at_rest(scenario: Scenario) -> Scenario:
    loops = [
        replace(loop, initial_state=None, initial_range=None, initial_variance=0.0) for loop in scenario.loops
    ]
    return replace(scenario, loops=tuple(loops))


def _arranged(scenario: Scenario, arrange: bool) -> tuple[Scenario, list[str]]:
    """Arrange the scenario if that is asked for. The notes say what was chosen, or what could be saved."""
    if not arrange:
        note = arranging(scenario)
        return scenario, [note] if note else []
    arranged = design.arrange(scenario)
    if arranged is scenario:
        return scenario, []
    keys = f"period = {listed(arranged.periods)}; first_slot = {listed(arranged.first_slots)}"
    return arranged, [f"Arranged with {keys}."]


def _rows_by_channels(
    scenario: Scenario,
    counts: list[int],
    alphas: Sequence[float] | None,
    periods: Sequence[int] | None,
    arrange: bool,
    episodes: int,
) -> tuple[list[_Row], list[str], list[str]]:
    """Returns the rows, the notes, and why the network does not fit some of the numbers of channels."""
    rows: list[_Row] = []
    notes, refusals = [], []
    for count in counts:
        channels = counted(count, "channel")
        try:
            variant, its_notes = _arranged(scenario.override(channels=count), arrange)
        except InputError as error:
            refusals.append(f"On {channels}, {error}")
            continue
        notes += [f"{channels}: {note}" for note in its_notes]
        if alphas is None and periods is None:
            baselines, _ = default_policies(variant, episodes, among=_SIZED)
            rows += [_Row(contender(name, policy, variant)) for name, policy in baselines.items()]
        if alphas is not None:
            rows += _mpc_rows(variant, alphas)
        if periods is not None:
            rows += _periodic_rows(variant, periods, may_not_fit=count < counts[-1])
    return rows, notes, refusals


def _mpc_rows(scenario: Scenario, alphas: Iterable[float]) -> list[_Row]:
    variants = [scenario.override(alpha=alpha) for alpha in alphas]
    return [_Row(contender("mpc", "mpc", variant), alpha=variant.loops[0].alpha) for variant in variants]


def _periodic_rows(scenario: Scenario, periods: Iterable[int], may_not_fit: bool) -> list[_Row]:
    rows = []
    for period in periods:
        try:
            policy = Periodic(scenario, period)
        except InputError:
            if may_not_fit:
                continue
            raise
        rows.append(_Row(contender(f"periodic:{period}", policy, scenario), period=policy.periods[0]))
    return rows


def _point(row: _Row, totals: Totals) -> Point:
    evaluator = row.contender.evaluator
    certain = is_certain([evaluator])
    control_costs = totals.control_cost.sum(axis=1)
    waited = totals.waited.sum(axis=1)
    decisions = totals.decisions.sum(axis=1)
    mean_wait = float(waited.sum() / decisions.sum())
    # The mean wait is a ratio of sums. Its interval comes from linearising that in each episode.
    linearised = mean_wait + (waited - mean_wait * decisions) / decisions.mean()
    return Point(
        policy=row.contender.name,
        alpha=row.alpha,
        period=row.period,
        mean_interval=mean_wait,
        mean_interval_ci=mean_interval(linearised[None], certain=certain),
        control_cost=float(control_costs.mean()),
        control_cost_ci=mean_interval(control_costs[None], certain=certain),
        diverged=float(totals.diverged.mean()),
        loops=loop_results(evaluator.scenario, [totals], certain),
        caveat=caveat(evaluator, totals),
        channels=evaluator.scenario.channels,
        cost=float(totals.cost.mean()),
        cost_ci=mean_interval(totals.cost[None], certain=certain),
    )
