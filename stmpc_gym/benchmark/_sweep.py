"""Sweeps: control cost against sampling, or cost against the number of channels."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import starmap
from os import PathLike, fspath
from typing import Any, Literal, NamedTuple, Self

from stmpc_gym import design
from stmpc_gym._catalog.ids import periodic_name
from stmpc_gym._catalog.policies import NAMED
from stmpc_gym._support.errors import InputError, counted, listed
from stmpc_gym._support.progress import showing, track
from stmpc_gym._support.values import flag, integer
from stmpc_gym._support.workers import check_workers
from stmpc_gym.benchmark._compare import episode_seeds, results_of
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._savings import Saving, savings
from stmpc_gym.benchmark._standard import default_policies
from stmpc_gym.benchmark._sweep_result import FROM_RESULT, Point, Sizing, Sweep
from stmpc_gym.policies import Periodic, modelled_schedule
from stmpc_gym.scenario import Scenario, ScenarioLike

_ALPHAS = (0, 0.01, 0.05, 0.13, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 500, 2500, 10**4, 10**5, 10**6)
_SIZED = ("mpc", "round-robin", "best-periodic", "lookahead")


class _Run(NamedTuple):
    """One comparison."""

    scenario: Scenario
    policies: dict[str, Any]
    alpha: float | None = None  # that the scenario was given
    role: Literal["subject", "period", "schedule"] = "subject"


class _Subject(NamedTuple):
    """The policy that is swept."""

    name: str
    policy: Any
    follows_alpha: bool

    @classmethod
    def of(cls, policy: Any, alphas: Sequence[float] | None) -> Self:
        policy = "mpc" if policy is None else policy
        is_named = isinstance(policy, str | PathLike)
        name = fspath(policy) if is_named else getattr(policy, "__name__", type(policy).__name__)
        is_built = isinstance(policy, type) or (is_named and name in NAMED and name != "learned")
        if alphas and not is_built:
            raise InputError(f"the policy {name} does not change with alpha. Leave the alphas out.")
        return cls(name, policy, is_built)

    def runs(self, scenario: Scenario, alphas: Iterable[float]) -> list[_Run]:
        if not self.follows_alpha:
            return [_Run(scenario, {self.name: self.policy})]
        variants = [scenario.override(alpha=alpha) for alpha in alphas]
        return [_Run(variant, {self.name: self.policy}, variant.loops[0].alpha) for variant in variants]


def sweep(
    scenario: ScenarioLike,
    alphas: Sequence[float] | None = None,
    periods: Sequence[int] | None = None,
    *,
    policy: Any = None,
    transient: bool = True,
    episodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    channels: int | Sequence[int] | None = None,
    arrange: bool = False,
) -> Sweep:
    """Trade control cost against sampling: run a policy at each alpha, beside each period.

    It says how many samples the policy saves against periodic sampling of equal control cost. Unless you give
    `periods`, that includes schedules with a period per loop.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        alphas: The costs of sampling. By default 18 values from 0 to a million.
        periods: In slots. By default all that fit the network.
        policy: Anything that `compare` takes; by default the MPC. A built-in name or a class is built for
            each alpha. A trained agent or any other object does not change with alpha, and gets one point.
        transient: If false, every loop starts at rest.
        episodes: Per point, as in `compare`.
        seed: Of the first episode.
        jobs: The number of worker processes; -1 is one per core. By default the built-in policies use a
            thread per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Show a progress bar on a terminal.
        channels: One number replaces the scenario's. Several show cost against channels: for the alphas and
            periods that are given, or else for `policy`, the MPC, `round-robin`, `best-periodic` and
            `lookahead`.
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

    subject = _Subject.of(policy, alphas)

    done: list[tuple[_Run, Result]] = []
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
                runs = _sizing_runs(
                    arranged, subject, alphas, periods, len(seeds), is_largest=count == counts[-1]
                )
            else:
                runs = _trade_off_runs(arranged, subject, alphas, periods)
            for run in track(runs, "sweeping"):
                results = results_of(run.scenario, run.policies, seeds, jobs=jobs, scheduler=scheduler)
                done += [(run, result) for result in results]

    if not done:
        raise InputError("there is nothing to sweep. Give an alpha or a period.")
    if is_sizing:
        return Sizing(
            scenario,
            len(seeds),
            seeds.start,
            tuple(starmap(_point, done)),
            tuple(refusals),
            notes=tuple(notes),
        )
    points, schedules = _with_savings(done)
    return Sweep(arranged, len(seeds), seeds.start, points, notes=tuple(notes), schedules=schedules)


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
    scenario: Scenario, subject: _Subject, alphas: Sequence[float] | None, periods: Sequence[int] | None
) -> list[_Run]:
    runs = subject.runs(scenario, _ALPHAS if alphas is None else alphas)
    if periods is not None:
        return runs + _periodic_runs(scenario, periods, may_not_fit=False)
    schedules = _schedule_runs(scenario) if runs and len(set(scenario.kinds)) > 1 else []
    return runs + _periodic_runs(scenario, scenario.waits, may_not_fit=True) + schedules


def _sizing_runs(
    scenario: Scenario,
    subject: _Subject,
    alphas: Sequence[float] | None,
    periods: Sequence[int] | None,
    episodes: int,
    is_largest: bool,
) -> list[_Run]:
    if alphas is None and periods is None:
        others = default_policies(scenario, episodes, among=_SIZED)[0]
        return [_Run(scenario, {subject.name: subject.policy} | others)]
    runs = subject.runs(scenario, alphas or ())
    if not runs and subject.name != "mpc":
        runs = [_Run(scenario, {subject.name: subject.policy})]
    return runs if periods is None else runs + _periodic_runs(scenario, periods, may_not_fit=not is_largest)


def _schedule_runs(scenario: Scenario) -> list[_Run]:
    """Give unlike loops their own periods. A common one would make any policy's saving look too large."""
    slowest = tuple(waits[-1] for waits in scenario.wait_sets)
    schedules = {}
    for alpha in track(_ALPHAS, "finding periodic schedules"):
        found = modelled_schedule(scenario.override(alpha=alpha))
        if len(set(found.periods)) > 1:
            schedules[periodic_name(found.periods)] = Periodic(scenario, found.periods, found.offsets)
        if found.periods == slowest:
            break
    return [_Run(scenario, schedules, role="schedule")] if schedules else []


def _periodic_runs(scenario: Scenario, periods: Iterable[int], may_not_fit: bool) -> list[_Run]:
    policies = {}
    for period in periods:
        try:
            policies[f"periodic:{period}"] = Periodic(scenario, period)
        except InputError:
            if not may_not_fit:
                raise
    return [_Run(scenario, policies, role="period")] if policies else []


def _with_savings(done: list[tuple[_Run, Result]]) -> tuple[tuple[Point, ...], tuple[Point, ...]]:
    """Make the points, and those of the schedules with a period per loop."""
    subjects = [(run, result) for run, result in done if run.role == "subject"]
    periodic = [result for run, result in done if run.role != "subject"]
    saved = savings([result for _, result in subjects], periodic, done[0][0].scenario.is_random)
    points = [_point(*pair, saving) for pair, saving in zip(subjects, saved, strict=True)]
    points += [_point(run, result) for run, result in done if run.role == "period"]
    return tuple(points), tuple(_point(run, result) for run, result in done if run.role == "schedule")


def _point(run: _Run, result: Result, saving: Saving | None = None) -> Point:
    return Point(
        policy=result.policy,
        alpha=run.alpha,
        period=run.policies[result.policy].periods[0] if run.role == "period" else None,
        saving=saving,
        channels=run.scenario.channels,
        **{name: getattr(result, name) for name in FROM_RESULT},
    )
