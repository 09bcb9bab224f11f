"""Sweeps: control cost against sampling, or cost against the number of channels."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stmpc_gym import design
from stmpc_gym._plots.picture import Dot
from stmpc_gym._support.errors import InputError, counted, listed
from stmpc_gym._support.parallel import check_workers
from stmpc_gym._support.progress import showing
from stmpc_gym._support.tables import Blocks, Table, percent
from stmpc_gym._support.values import flag, integer
from stmpc_gym.benchmark._compare import episode_seeds
from stmpc_gym.benchmark._result import LoopResult, is_certain, loop_results
from stmpc_gym.benchmark._running import Contender, contenders, evaluate
from stmpc_gym.benchmark._standard import default_policies
from stmpc_gym.benchmark._statistics import Interval, mean_interval
from stmpc_gym.benchmark._study import Column, Study, csv_of, table_of
from stmpc_gym.benchmark._verdicts import arranging, caveat
from stmpc_gym.policies import Periodic
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Totals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALPHAS = (0, 0.01, 0.05, 0.13, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 500, 2500, 10**4, 10**5, 10**6)


_Row = tuple[Contender, float | None, int | None]  # with its alpha and its period
_SIZED = ("mpc", "round-robin", "best-periodic", "lookahead")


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
        notes: What `design.arrange` would save, or what it chose.
    """

    points: tuple[Point, ...]
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    _STEM = "sweep"

    def to_csv(self) -> str:
        columns = [*map(Column, ("policy", "alpha", "period"))]
        columns += [Column(name, ends=f"{name}_ci") for name in ("mean_interval", "control_cost")]
        return csv_of([*columns, Column("diverged")], self.points)

    def plot(self) -> "Figure":
        """A matplotlib figure of all loops together and, for two or three loops, of each alone."""
        from stmpc_gym._plots.results import sweep_figure  # matplotlib is slow to import

        scenario, sound = self.scenario, [point for point in self.points if not point.diverged]
        panels = {"all loops": [_dot(point, point) for point in sound]}
        for index, loop in enumerate(scenario.loops if 1 < len(scenario.loops) <= 3 else ()):
            panels[loop.name] = [_dot(point, point.loops[index]) for point in sound]
        return sweep_figure(self._title(), panels, len(self.points) - len(sound))

    def _content(self) -> dict[str, Any]:
        return super()._content() | {"points": [asdict(point) for point in self.points], "notes": self.notes}

    def _blocks(self, details: bool = False) -> Blocks:
        columns = [
            Column("policy"),
            Column("alpha", show=lambda alpha: "" if alpha is None else f"{alpha:g}"),
            Column("mean interval", "mean_interval", "mean_interval_ci"),
            Column("control cost", "control_cost", "control_cost_ci", flagged=True),
            Column("diverged", show=percent, optional=True),
        ]
        return [
            f"{self._heading()}\nControl cost per slot, without the cost of sampling, ± its 95 % interval.",
            table_of(columns, self.points),
            *self._notes(),
        ]

    def _notes(self) -> list[str]:
        notes = {
            "! Episodes diverged.": "diverged",
            "? Rare episodes carry this mean, so it cannot be trusted.": "caveat",
        }
        flags = [note for note, name in notes.items() if any(getattr(point, name) for point in self.points)]
        return [*flags, *self.notes]


def _dot(point: Point, part: Point | LoopResult) -> Dot:
    return Dot(point.alpha, part.mean_interval, part.control_cost, part.control_cost_ci)


def _point_of(contender: Contender, totals: Totals, alpha: float | None, period: int | None) -> Point:
    policy, scenario = contender.runner.policy, contender.runner.simulator.scenario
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


@dataclass(frozen=True, repr=False)
class Sizing(Sweep):
    """A sweep over channels. Its costs include those of sampling."""

    refusals: tuple[str, ...] = ()  # why the network does not fit some of the numbers of channels

    def to_csv(self) -> str:
        columns = [Column("policy", _label), Column("channels"), Column("cost", ends="cost_ci")]
        return csv_of([*columns, Column("mean_interval"), Column("diverged")], self.points)

    def plot(self) -> "Figure":
        from stmpc_gym._plots.results import sizing_figure  # matplotlib is slow to import

        curves = {
            label: [Dot(None, p.channels, p.cost, p.cost_ci) for p in points if not p.diverged]
            for label, points in self._by_policy().items()
        }
        return sizing_figure(self._title(), curves, sum(point.diverged > 0 for point in self.points))

    def _by_policy(self) -> dict[str, Sequence[Point]]:
        labels = dict.fromkeys(map(_label, self.points))
        return {label: [point for point in self.points if _label(point) == label] for label in labels}

    def _content(self) -> dict[str, Any]:
        return super()._content() | {"refusals": self.refusals}

    def _blocks(self, details: bool = False) -> Blocks:
        cost = Column("cost", ends="cost_ci", flagged=True)
        cells = {(point.channels, _label(point)): cost.text(point) for point in self.points}
        labels, counts = list(self._by_policy()), dict.fromkeys(point.channels for point in self.points)
        rows = [[str(count), *(cells.get((count, label), "n/a") for label in labels)] for count in counts]
        scenario = self.scenario
        heading = (
            f"{scenario.name}: {self.episodes:,} episodes of {scenario.horizon:,} slots from seed "
            f"{self.seed}.\nCost per slot against the number of channels, ± its 95 % interval."
        )
        return [heading, Table(["channels", *labels], rows), *self._notes(), *self.refusals]


def _label(point: Point) -> str:
    return point.policy if point.alpha is None else f"{point.policy}, alpha {point.alpha:g}"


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
    refusals, notes = [], []

    def prepared(network: Scenario) -> Scenario:
        arranged = design.arrange(network) if flag("arrange", arrange) else network
        keys = (
            f"Arranged with period = {listed(arranged.periods)}; first_slot = {listed(arranged.first_slots)}."
        )
        if note := (keys * (arranged is not network) if arrange else arranging(network)):
            notes.append(f"{counted(network.channels, 'channel')}: " * (len(counts) > 1) + note)
        return arranged

    with showing(progress):
        if len(counts) < 2:
            scenario = prepared(scenario)
            rows = _rows(
                scenario,
                ALPHAS if alphas is None else alphas,
                scenario.waits if periods is None else periods,
                periods is None,
            )
        for count in counts if len(counts) > 1 else ():
            try:
                variant = prepared(scenario.override(channels=count))
            except InputError as error:
                refusals.append(f"On {counted(count, 'channel')}, {error}")
                continue
            if alphas is None and periods is None:
                baselines = default_policies(variant, len(seeds), _SIZED)[0]
                rows += [(contenders(name, each, variant)[0], None, None) for name, each in baselines.items()]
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
    points = tuple(_point_of(row[0], own, *row[1:]) for row, own in zip(rows, totals, strict=True))
    if len(counts) > 1:
        return Sizing(scenario, len(seeds), seeds.start, points, tuple(refusals), notes=tuple(notes))
    return Sweep(scenario, len(seeds), seeds.start, points, notes=tuple(notes))


def _rows(
    scenario: Scenario, alphas: Iterable[float], periods: Iterable[int], may_not_fit: bool
) -> list[_Row]:
    variants = [scenario.override(alpha=alpha) for alpha in alphas]
    rows: list[_Row] = [(contenders("mpc", "mpc", v)[0], v.loops[0].alpha, None) for v in variants]
    for period in periods:
        with suppress(InputError) if may_not_fit else nullcontext():
            policy = Periodic(scenario, period)
            rows.append((contenders(f"periodic:{period}", policy, scenario)[0], None, policy.periods[0]))
    return rows
