"""A sweep's points, and its report."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from stmpc_gym._plots.picture import Dot
from stmpc_gym._support.tables import Blocks, Table, percent, with_interval
from stmpc_gym.benchmark._caveats import caveat
from stmpc_gym.benchmark._contenders import Contender
from stmpc_gym.benchmark._result import LoopResult, flagged, is_certain, loop_results
from stmpc_gym.benchmark._statistics import Interval, mean_interval
from stmpc_gym.benchmark._study import Study, csv_of, interval_columns
from stmpc_gym.simulation import Totals

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Point:
    """The MPC at one alpha, periodic sampling at one period, or a baseline on some number of channels."""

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
    channels: int = 1
    cost: float = 0.0  # with that of sampling
    cost_ci: Interval = (None, None)


@dataclass(frozen=True, repr=False)
class Sweep(Study):
    """What `sweep` found. Print it for the table.

    Attributes:
        scenario: What was run.
        episodes: Per point.
        seed: Of the first episode.
        points: Each has a `policy`, its `alpha` or `period`, the `channels`, the `mean_interval` in slots,
            and the `control_cost` and `cost` per slot. The last three have 95 % intervals, as in `cost_ci`.
    """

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
        """A matplotlib figure of all loops together and, for two or three loops, of each alone."""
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
            *self._notes(),
        ]

    def _notes(self) -> list[str]:
        notes = {
            "! Episodes diverged.": "diverged",
            "? Rare episodes carry this mean, so it cannot be trusted.": "caveat",
        }
        return [note for note, field in notes.items() if any(getattr(point, field) for point in self.points)]


def _dot(point: Point, part: Point | LoopResult) -> Dot:
    return Dot(point.alpha, part.mean_interval, part.control_cost, part.control_cost_ci)


def point_of(contender: Contender, totals: Totals, alpha: float | None, period: int | None) -> Point:
    policy, scenario = contender.policy, contender.policy.scenario
    costs, waited, decisions = (a.sum(axis=1) for a in (totals.control_cost, totals.waited, totals.decisions))
    certain = is_certain(scenario, [policy])
    mean = float(waited.sum() / decisions.sum())
    return Point(
        policy=contender.name,
        alpha=alpha,
        period=period,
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
        channels=scenario.channels,
        cost=float(totals.cost.mean()),
        cost_ci=mean_interval(totals.cost[None], certain=certain),
    )
