"""Sweeps: control cost against sampling, or cost against the number of channels."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from stmpc_gym import design
from stmpc_gym._support.errors import InputError, counted, listed
from stmpc_gym._support.progress import showing, track
from stmpc_gym._support.values import flag, integer
from stmpc_gym._support.workers import check_workers
from stmpc_gym.benchmark._compare import episode_seeds, results_of
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._standard import default_policies
from stmpc_gym.benchmark._sweep_result import FROM_RESULT, Point, Sizing, Sweep
from stmpc_gym.policies import Periodic
from stmpc_gym.scenario import Scenario, ScenarioLike

_ALPHAS = (0, 0.01, 0.05, 0.13, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 500, 2500, 10**4, 10**5, 10**6)
_SIZED = ("mpc", "round-robin", "best-periodic", "lookahead")


class _Run(NamedTuple):
    """One comparison."""

    scenario: Scenario
    policies: dict[str, Any]
    alpha: float | None = None  # that the scenario was given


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

    points: list[Point] = []
    notes, refusals = [], []
    is_sizing = len(counts) > 1
    with showing(progress):
        for count in track(counts or [scenario.channels], "sweeping"):
            try:
                network = scenario.override(channels=count)
                network.require_booking()
                arranged = design.arrange(network) if arrange else network
            except InputError as error:
                if not is_sizing:
                    raise
                refusals.append(f"On {counted(count, 'channel')}, {error}")
                continue
            if arranged is not network:
                keys = f"period = {listed(arranged.periods)}; first_slot = {listed(arranged.first_slots)}"
                notes.append(f"Arranged on {counted(count, 'channel')} with {keys}.")
            if is_sizing:
                runs = _sizing_runs(arranged, alphas, periods, len(seeds), is_largest=count == counts[-1])
            else:
                runs = _trade_off_runs(arranged, alphas, periods)
            for run in track(runs, "sweeping"):
                results = results_of(run.scenario, run.policies, seeds, jobs=jobs, scheduler=scheduler)
                points += [_point(run, result) for result in results]

    if not points:
        raise InputError("there is nothing to sweep. Give an alpha or a period.")
    if is_sizing:
        return Sizing(scenario, len(seeds), seeds.start, tuple(points), tuple(refusals), notes=tuple(notes))
    return Sweep(arranged, len(seeds), seeds.start, tuple(points), notes=tuple(notes))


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


def _trade_off_runs(
    scenario: Scenario, alphas: Sequence[float] | None, periods: Sequence[int] | None
) -> list[_Run]:
    runs = _mpc_runs(scenario, _ALPHAS if alphas is None else alphas)
    return runs + _periodic_runs(scenario, scenario.waits if periods is None else periods, periods is None)


def _sizing_runs(
    scenario: Scenario,
    alphas: Sequence[float] | None,
    periods: Sequence[int] | None,
    episodes: int,
    is_largest: bool,
) -> list[_Run]:
    if alphas is None and periods is None:
        return [_Run(scenario, default_policies(scenario, episodes, among=_SIZED)[0])]
    runs = [] if alphas is None else _mpc_runs(scenario, alphas)
    return runs if periods is None else runs + _periodic_runs(scenario, periods, may_not_fit=not is_largest)


def _mpc_runs(scenario: Scenario, alphas: Iterable[float]) -> list[_Run]:
    variants = [scenario.override(alpha=alpha) for alpha in alphas]
    return [_Run(variant, {"mpc": "mpc"}, variant.loops[0].alpha) for variant in variants]


def _periodic_runs(scenario: Scenario, periods: Iterable[int], may_not_fit: bool) -> list[_Run]:
    policies = {}
    for period in periods:
        try:
            policies[f"periodic:{period}"] = Periodic(scenario, period)
        except InputError:
            if not may_not_fit:
                raise
    return [_Run(scenario, policies)] if policies else []


def _point(run: _Run, result: Result) -> Point:
    policy = run.policies[result.policy]
    period = policy.periods[0] if type(policy) is Periodic else None
    return Point(
        policy=result.policy,
        alpha=run.alpha,
        period=period,
        channels=run.scenario.channels,
        **{name: getattr(result, name) for name in FROM_RESULT},
    )
