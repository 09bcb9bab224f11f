"""What `sweep` finds: control cost against sampling, or cost against channels."""

from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from stmpc_gym._plots.picture import Dot
from stmpc_gym._support.tables import Blocks, Table, percent, with_interval
from stmpc_gym.benchmark._columns import FLAGS, Column, csv_of, table_of
from stmpc_gym.benchmark._flags import Flag, in_words
from stmpc_gym.benchmark._result import LoopResult
from stmpc_gym.benchmark._savings import Saving
from stmpc_gym.benchmark._statistics import Interval
from stmpc_gym.benchmark._study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Point:
    """A policy at one alpha, periodic sampling at one period, or a baseline on some number of channels."""

    policy: str
    alpha: float | None
    period: int | None
    channels: int
    saving: Saving | None
    # The others are as in `Result`.
    mean_interval: float
    mean_interval_ci: Interval
    control_cost: float
    control_cost_ci: Interval
    cost: float
    cost_ci: Interval
    diverged: float
    flags: tuple[str, ...]
    loops: tuple[LoopResult, ...]


FROM_RESULT = [each.name for each in fields(Point)][5:]
_SCREEN = 14  # rows
_APART = 1.03  # the factor between two mean intervals that are both worth a row
_SIGNS = {None: "", "at least": "> ", "at most": "< "}
_SAVED = (
    "Samples are saved against periodic sampling of equal control cost. > means that no schedule costs so "
    "little, and < that the slowest costs less."
)


@dataclass(frozen=True, repr=False)
class Sweep(Study):
    """What `sweep` found. Print it for the table.

    In JSON, a point also has `diverged`, `flags` and `loops`. A sweep over channels also has `refusals`: the
    numbers of channels that are too few.

    Attributes:
        scenario: What was run.
        episodes: Per point.
        seed: Of the first episode.
        points: Each has a `policy`, its `alpha` or `period`, the `channels`, the `mean_interval` in slots,
            and the `control_cost` and `cost` per slot. The last three have 95 % intervals, as in `cost_ci`.
            The swept policy's have a `saving`: the `share` of the samples of periodic sampling at equal
            control cost, its `share_ci`, and whether that is only a `bound`, "at least" or "at most".
        schedules: More such points, of schedules with a period per loop.
        notes: What `design.arrange` chose.
    """

    points: tuple[Point, ...]
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    schedules: tuple[Point, ...] = field(default=(), kw_only=True)

    _STEM = "sweep"

    def to_csv(self) -> str:
        columns = [*map(Column, ("policy", "alpha", "period"))]
        columns += [Column(name, ends=f"{name}_ci") for name in ("mean_interval", "control_cost")]
        columns += [Column("diverged"), FLAGS]
        columns += [
            Column("saving", "saving.share", "saving.share_ci"),
            Column("saving_bound", "saving.bound"),
        ]
        return csv_of(columns, self.points + self.schedules)

    def plot(self) -> "Figure":
        """A matplotlib figure of all loops together and, for two or three loops, of each alone."""
        from stmpc_gym._plots.results import sweep_figure  # matplotlib is slow to import

        sound = [point for point in self.points if not point.diverged]
        panels = {"all loops": [_dot(point, point) for point in sound]}
        if 1 < len(self.scenario.loops) <= 3:
            for index, loop in enumerate(self.scenario.loops):
                panels[loop.name] = [_dot(point, point.loops[index]) for point in sound]
        schedules = [_dot(point, point) for point in self.schedules if not point.diverged]
        name = next((point.policy for point in self.points if point.period is None), "")
        return sweep_figure(self._title(), panels, len(self.points) - len(sound), name, schedules)

    def _content(self) -> dict[str, Any]:
        points, schedules = (list(map(asdict, each)) for each in (self.points, self.schedules))
        return super()._content() | {"points": points, "schedules": schedules, "notes": self.notes}

    def _blocks(self, details: bool = False) -> Blocks:
        columns = [
            Column("policy"),
            Column("alpha", show=lambda alpha: "" if alpha is None else f"{alpha:g}"),
            Column("mean interval", "mean_interval", "mean_interval_ci"),
            Column("control cost", "control_cost", "control_cost_ci", flagged=True),
            Column("samples saved (%)", _saved, optional=True),
            Column("diverged", show=percent, optional=True),
        ]
        everything = self.points + self.schedules
        rows = everything if details or len(everything) <= _SCREEN else _few(self.points)
        notes = self._notes()
        if any(point.saving for point in rows):
            notes.insert(0, _SAVED)
        if len(rows) < len(everything):
            notes.append(f"--details (details()) shows all {len(everything)} rows.")
        return [
            f"{self._heading()}\nControl cost per slot, without the cost of sampling, ± its 95 % interval.",
            table_of(columns, rows),
            *filter(None, ["\n".join(notes)]),
        ]

    def _notes(self) -> list[str]:
        flags: dict[str, list[str]] = {}
        for point in self.points:
            flags.setdefault(point.policy, []).extend(point.flags)
        return [*in_words(flags, apart_from=[Flag.OWN_GAINS]), *self.notes]


def _saved(point: Point) -> str:
    if point.saving is None:
        return ""
    share, (low, high), bound = astuple(point.saving)
    interval = (None, None) if low is None else (100 * low, 100 * high)
    return _SIGNS[bound] + with_interval(100 * share, interval)


def _few(points: Sequence[Point]) -> list[Point]:
    """Choose the rows that fit on a screen: the swept policy's, where their mean intervals differ."""
    rows: list[Point] = []
    for point in [point for point in points if point.period is None] or points:
        if not rows or not 1 / _APART < point.mean_interval / rows[-1].mean_interval < _APART:
            rows.append(point)
    places = np.linspace(0, len(rows) - 1, min(len(rows), _SCREEN)).round().astype(int)
    return [rows[place] for place in places]


def _dot(point: Point, part: Point | LoopResult) -> Dot:
    return Dot(
        point.alpha, part.mean_interval, part.control_cost, part.control_cost_ci, point.period is not None
    )


@dataclass(frozen=True, repr=False)
class Sizing(Sweep):
    """A sweep over channels. Its costs include those of sampling."""

    refusals: tuple[str, ...] = ()  # why the network does not fit some of the numbers of channels

    def to_csv(self) -> str:
        columns = [Column("policy", _label), Column("channels"), Column("cost", ends="cost_ci")]
        return csv_of([*columns, Column("mean_interval"), Column("diverged"), FLAGS], self.points)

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
        labels = list(self._by_policy())
        counts = dict.fromkeys(point.channels for point in self.points)
        rows = [[str(count), *(cells.get((count, label), "n/a") for label in labels)] for count in counts]
        scenario = self.scenario
        heading = (
            f"{scenario.name}: {self.episodes:,} episodes of {scenario.horizon:,} slots from seed "
            f"{self.seed}.\nCost per slot against the number of channels, ± its 95 % interval."
        )
        return [heading, Table(["channels", *labels], rows), *self._notes(), *self.refusals]


def _label(point: Point) -> str:
    return point.policy if point.alpha is None else f"{point.policy}, alpha {point.alpha:g}"
