"""Sweeps: control cost against sampling, or cost against the number of channels."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.jobs import check_workers
from stmpc_gym._support.progress import showing
from stmpc_gym._support.values import integer
from stmpc_gym.benchmark._compare import episode_seeds
from stmpc_gym.benchmark._contenders import Contender, evaluate
from stmpc_gym.benchmark._points import Sweep, point_of
from stmpc_gym.benchmark._sizing import Sizing
from stmpc_gym.benchmark._standard import default_policies
from stmpc_gym.policies import Periodic, SelfTriggeredMPC
from stmpc_gym.scenario import Scenario, ScenarioLike

ALPHAS = (0, 0.01, 0.05, 0.13, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 500, 2500, 10**4, 10**5, 10**6)


_Row = tuple[Contender, float | None, int | None]  # with its alpha and its period
_SIZED = ("mpc", "round-robin", "best-periodic", "lookahead")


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

    Returns:
        A point for each alpha and each period. It prints as a table, and `plot()` draws it.
    """
    given: Any = [] if channels is None else channels if isinstance(channels, Iterable) else [channels]
    counts = sorted({integer("channels", count, 1, 10**4) for count in given})
    scenario = Scenario.load(scenario, channels=counts[-1] if counts else None)
    if not transient:
        at_rest = (
            replace(loop, initial_state=None, initial_range=None, initial_variance=0.0)
            for loop in scenario.loops
        )
        scenario = replace(scenario, loops=tuple(at_rest))
    seeds = episode_seeds(scenario, episodes, seed)
    check_workers(jobs, scheduler)
    rows: list[_Row] = []
    refusals = []
    with showing(progress):
        if len(counts) < 2:
            rows = _rows(
                scenario,
                ALPHAS if alphas is None else alphas,
                scenario.waits if periods is None else periods,
                periods is None,
            )
        for count in counts if len(counts) > 1 else ():
            try:
                variant = scenario.override(channels=count)
            except InputError as error:
                refusals.append(f"On {counted(count, 'channel')}, {error}")
                continue
            if alphas is None and periods is None:
                baselines = default_policies(variant, len(seeds), _SIZED)[0]
                rows += [(Contender(name, policy, variant), None, None) for name, policy in baselines.items()]
            else:
                rows += _rows(
                    variant,
                    () if alphas is None else alphas,
                    () if periods is None else periods,
                    count < counts[-1],
                )
        if not rows:
            raise InputError("there is nothing to sweep. Give an alpha or a period.")
        totals = evaluate([row[0] for row in rows], seeds, jobs, scheduler)
    points = tuple(point_of(row[0], own, *row[1:]) for row, own in zip(rows, totals, strict=True))
    if len(counts) > 1:
        return Sizing(scenario, len(seeds), seeds.start, points, tuple(refusals))
    return Sweep(scenario, len(seeds), seeds.start, points)


def _rows(
    scenario: Scenario, alphas: Iterable[float], periods: Iterable[int], may_not_fit: bool
) -> list[_Row]:
    variants = [scenario.override(alpha=alpha) for alpha in alphas]
    rows: list[_Row] = [(Contender("mpc", SelfTriggeredMPC(v), v), v.loops[0].alpha, None) for v in variants]
    for period in periods:
        with suppress(InputError) if may_not_fit else nullcontext():
            policy = Periodic(scenario, period)
            rows.append((Contender(f"periodic:{period}", policy, scenario), None, policy.periods[0]))
    return rows
