"""The trade-off between control cost and sampling: the MPC over alpha, beside periodic sampling."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stmpc_gym._plots.picture import Dot
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.jobs import check_workers
from stmpc_gym._support.progress import showing
from stmpc_gym._support.tables import Blocks, Table, percent, with_interval
from stmpc_gym.benchmark._caveats import caveat
from stmpc_gym.benchmark._compare import episode_seeds
from stmpc_gym.benchmark._contenders import Contender, evaluate
from stmpc_gym.benchmark._result import LoopResult, flagged, is_certain, loop_results
from stmpc_gym.benchmark._statistics import Interval, mean_interval
from stmpc_gym.benchmark._study import Study, csv_of, interval_columns
from stmpc_gym.policies import Periodic, SelfTriggeredMPC
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Totals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALPHAS = (0, 0.01, 0.05, 0.13, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 500, 2500, 10**4, 10**5, 10**6)


@dataclass(frozen=True)
class Point:
    """The MPC at one alpha, or periodic sampling at one period."""

    policy: str
    alpha: float | None
    period: int | None
    mean_interval: float
    mean_interval_ci: Interval
    control_cost: float
    control_cost_ci: Interval
    diverged: float
    loops: tuple[LoopResult, ...]
    caveat: str = ""  # as in Result


@dataclass(frozen=True, repr=False)
class Sweep(Study):
    """What `sweep` found. Print it for the table."""

    points: tuple[Point, ...]

    _STEM = "sweep"

    def to_csv(self) -> str:
        def row(point: Point) -> dict[str, object]:
            cells: dict[str, object] = {name: getattr(point, name) for name in ("policy", "alpha", "period")}
            for name in ("mean_interval", "control_cost"):
                cells |= interval_columns(name, getattr(point, name), getattr(point, f"{name}_ci"))
            return cells | {"diverged": point.diverged}

        return csv_of(list(map(row, self.points)))

    def plot(self) -> "Figure":
        """All loops together and, for two or three loops, each alone."""
        from stmpc_gym._plots.sweep import sweep_figure  # matplotlib is slow to import

        scenario, sound = self.scenario, [point for point in self.points if not point.diverged]
        panels = {"all loops": [_dot(point, point) for point in sound]}
        for index, loop in enumerate(scenario.loops if 1 < len(scenario.loops) <= 3 else ()):
            panels[loop.name] = [_dot(point, point.loops[index]) for point in sound]
        title = f"{scenario.name}, {self.episodes:,} episodes of {scenario.horizon:,} slots"
        return sweep_figure(title, panels, len(self.points) - len(sound))

    def _content(self) -> dict[str, Any]:
        return super()._content() | {"points": [asdict(point) for point in self.points]}

    def _blocks(self, details: bool = False) -> Blocks:
        rows = [
            [
                point.policy,
                "" if point.alpha is None else f"{point.alpha:g}",
                with_interval(point.mean_interval, point.mean_interval_ci),
                flagged(with_interval(point.control_cost, point.control_cost_ci), point),
                percent(point.diverged),
            ]
            for point in self.points
        ]
        table = Table(["policy", "alpha", "mean interval", "control cost", "diverged"], rows)
        return [
            f"{self._heading()}\nControl cost per slot, without the cost of sampling, ± its 95 % interval.",
            table if any(point.diverged for point in self.points) else table.without("diverged"),
            *["? Rare episodes carry this mean, so it cannot be trusted."]
            * any(p.caveat for p in self.points),
        ]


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
) -> Sweep:
    """Run the MPC at each alpha (default: 0 to a million) and each period (default: all that fit).

    With `transient=False` every loop starts at rest. The other arguments are those of `compare`.
    """
    scenario = Scenario.load(scenario)
    if not transient:
        at_rest = (
            replace(loop, initial_state=None, initial_range=None, initial_variance=0.0)
            for loop in scenario.loops
        )
        scenario = replace(scenario, loops=tuple(at_rest))
    seeds = episode_seeds(scenario, episodes, seed)
    check_workers(jobs, scheduler)
    with showing(progress):
        variants = [scenario.override(alpha=alpha) for alpha in (ALPHAS if alphas is None else alphas)]
        contenders = [Contender("mpc", SelfTriggeredMPC(variant), variant) for variant in variants]
        for period in scenario.waits if periods is None else periods:
            with suppress(InputError) if periods is None else nullcontext():
                contenders.append(Contender(f"periodic:{period}", Periodic(scenario, period), scenario))
        if not contenders:
            raise InputError("there is nothing to sweep. Give an alpha or a period.")
        totals = evaluate(contenders, seeds, jobs, scheduler)
    return Sweep(scenario, len(seeds), seeds.start, tuple(map(_point, contenders, totals)))


def _dot(point: Point, part: Point | LoopResult) -> Dot:
    return Dot(point.alpha, part.mean_interval, part.control_cost, part.control_cost_ci)


def _point(contender: Contender, totals: Totals) -> Point:
    policy, scenario = contender.policy, contender.policy.scenario
    costs, waited, decisions = (a.sum(axis=1) for a in (totals.control_cost, totals.waited, totals.decisions))
    certain = is_certain(scenario, [policy])
    mean = float(waited.sum() / decisions.sum())
    return Point(
        policy=contender.name,
        alpha=None if isinstance(policy, Periodic) else scenario.loops[0].alpha,
        period=policy.periods[0] if isinstance(policy, Periodic) else None,
        mean_interval=mean,
        # A ratio of sums, linearised per episode.
        mean_interval_ci=mean_interval(
            np.atleast_2d(mean + (waited - mean * decisions) / decisions.mean()), certain=certain
        ),
        control_cost=float(costs.mean()),
        control_cost_ci=mean_interval(costs[None], certain=certain),
        diverged=float(totals.diverged.mean()),
        loops=loop_results(scenario, [totals], certain),
        caveat=caveat(scenario, policy, totals),
    )
