"""The figure of a benchmark."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmpc_gym._plots.picture import BLUE, ORANGE, RED, Bar
from stmpc_gym._plots.style import new_figure, plain, spread, tidy
from stmpc_gym._support.tables import format_number, percent

_LABEL = {"facecolor": "white", "linewidth": 0, "pad": 1}


def report_figure(title: str, bars: Sequence[Bar], bound: float | None) -> Figure:
    """Each policy's cost, and how far it lies above the first bar's in the same episodes."""
    figure = new_figure(10, 1.7 + 0.33 * len(bars))
    costs, differences = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    _draw_costs(tidy(costs), bars, bound)
    _draw_differences(tidy(differences), bars)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(plain(title, 90), fontsize=11)
    return figure


def _draw_costs(axes: Axes, bars: Sequence[Bar], bound: float | None) -> None:
    """A cost far off the scale is cut, and says so."""
    sound = [bar.cost for bar in bars if not bar.diverged] or [1.0]
    edge, rows = 1.1 * max(cost for cost in sound if cost <= 3 * sound[0]) or 1.0, np.arange(len(bars))
    control, total = np.minimum([[bar.control, bar.cost] for bar in bars], edge).T
    axes.barh(rows, control, color=BLUE, label="control")
    axes.barh(rows, total - control, left=control, color=ORANGE, label="sampling")
    for row, bar, end in zip(range(len(bars)), bars, total, strict=True):
        if bar.diverged:
            _label(axes, f"{percent(bar.diverged)} diverged", end, row, RED)
        elif bar.cost > edge:
            _label(axes, f"{format_number(bar.cost)} (off scale)", end, row)
        else:
            lengths = spread([bar.cost], [bar.interval])
            axes.errorbar(bar.cost, row, xerr=lengths, color="black", capsize=2, linewidth=1)
            _label(axes, format_number(bar.cost), min(bar.cost + lengths[1, 0], 1.1 * edge), row)
        if bar.remark:
            axes.annotate(
                bar.remark, (0, row), (3, 0), textcoords="offset points", va="center", fontsize=8, bbox=_LABEL
            )
    if bound:
        axes.axvline(bound, color="black", linestyle="--", linewidth=1, label="long-run lower bound")
    axes.set_yticks(rows, [plain(bar.name, 32) for bar in bars])
    axes.grid(axis="y", visible=False)
    axes.set(
        xlim=(0, 1.4 * edge), ylim=(len(rows) - 0.4, -0.6), xlabel="cost per slot, with its 95 % interval"
    )


def _draw_differences(axes: Axes, bars: Sequence[Bar]) -> None:
    """The scale is that of the close contenders; an arrow points to the others."""
    scale = 100 / (bars[0].cost or 1.0)
    shares = [scale * bar.above_best for bar in bars]
    lengths = scale * spread([bar.above_best for bar in bars], [bar.above_best_interval for bar in bars])
    close = [share <= max(25, min(shares[1:], default=0)) for share in shares]
    edge = 1.1 * max((shares + lengths[1])[close]) or 1.0
    for row, share in enumerate(shares):
        if close[row]:
            axes.errorbar(
                share, row, xerr=lengths[:, [row]], fmt="o", color="black", markersize=3, capsize=2, lw=1
            )
        else:
            axes.plot(edge, row, ">", color="black", markersize=4)
        text = f"{share:+.{2 if abs(share) < 1 else 3}g} %" if row else "best"
        _label(axes, text, share + lengths[1, row] if close[row] else edge, row)
    axes.axvline(0, color="black", linewidth=0.6)
    axes.grid(axis="y", visible=False)
    axes.set_xlim(min(-0.03 * edge, 1.1 * min((shares - lengths[0])[close])), 1.35 * edge)
    axes.set_xlabel("% above the best, in the same episodes")


def _label(axes: Axes, text: str, x: float, row: int, colour: str = "black") -> None:
    axes.annotate(text, (x, row), (5, 0), textcoords="offset points", va="center", fontsize=9, color=colour)
