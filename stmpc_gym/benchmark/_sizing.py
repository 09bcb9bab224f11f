"""Cost against the number of channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from stmpc_gym._plots.picture import Dot
from stmpc_gym._support.tables import Blocks, Table, with_interval
from stmpc_gym.benchmark._points import Point, Sweep
from stmpc_gym.benchmark._result import flagged
from stmpc_gym.benchmark._study import csv_of, interval_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Sizing(Sweep):
    """A sweep over channels. Its costs include those of sampling."""

    refusals: tuple[str, ...] = ()  # why the network does not fit some of the numbers of channels

    def to_csv(self) -> str:
        def row(p: Point) -> dict[str, object]:
            cells = {"policy": _label(p), "channels": p.channels} | interval_columns(
                "cost", p.cost, p.cost_ci
            )
            return cells | {"mean_interval": p.mean_interval, "diverged": p.diverged}

        return csv_of(list(map(row, self.points)))

    def plot(self) -> "Figure":
        from stmpc_gym._plots.sweep import sizing_figure  # matplotlib is slow to import

        curves = {
            label: [Dot(None, p.channels, p.cost, p.cost_ci) for p in points if not p.diverged]
            for label, points in self._by_policy().items()
        }
        title = f"{self.scenario.name}, {self.episodes:,} episodes of {self.scenario.horizon:,} slots"
        return sizing_figure(title, curves, sum(point.diverged > 0 for point in self.points))

    def _by_policy(self) -> dict[str, Sequence[Point]]:
        labels = dict.fromkeys(map(_label, self.points))
        return {label: [point for point in self.points if _label(point) == label] for label in labels}

    def _content(self) -> dict[str, Any]:
        return super()._content() | {"refusals": self.refusals}

    def _blocks(self, details: bool = False) -> Blocks:
        cells = {(p.channels, _label(p)): flagged(with_interval(p.cost, p.cost_ci), p) for p in self.points}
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
