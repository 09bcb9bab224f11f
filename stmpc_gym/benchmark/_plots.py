"""The figures of a report and of a sweep."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from stmpc_gym._plotting import BLUE, GREY, ORANGE, RED, new_figure, plain, tidy
from stmpc_gym._sheets import figure as number
from stmpc_gym._sheets import percent
from stmpc_gym.benchmark._report import Report
from stmpc_gym.benchmark._statistics import Interval
from stmpc_gym.benchmark._sweep import Point, Sweep


def report_figure(report: Report) -> Figure:
    figure = new_figure(8, 1.6 + 0.33 * len(report.results))
    draw_report(figure.add_subplot(), report)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def draw_report(axes: Axes, report: Report) -> None:
    """A bar per policy, cheapest first. A cost far off the scale is cut, and says so."""
    results = sorted(report.results, key=lambda result: result.cost)
    sound = [result.cost for result in results if not result.diverged] or [1.0]
    edge = 1.1 * max([cost for cost in sound if cost <= 3 * sound[0]] + [report.lower_bound]) or 1.0
    rows = np.arange(len(results))
    control = np.minimum([result.control_cost for result in results], edge)
    total = np.minimum([result.cost for result in results], edge)
    tidy(axes).barh(rows, control, color=BLUE, label="control")
    axes.barh(rows, total - control, left=control, color=ORANGE, label="sampling")
    for row, result, shown in zip(rows, results, total, strict=True):
        label, end = number(result.cost), shown
        if result.diverged:
            label = f"{percent(result.diverged)} diverged"
        elif result.cost > edge:
            label += " (off scale)"
        else:
            spread = _spread([result.cost], [result.cost_ci])
            axes.errorbar(result.cost, row, xerr=spread, color="black", capsize=2, linewidth=1)
            end = min(result.cost + spread[1, 0], 1.1 * edge)
        colour = RED if result.diverged else "black"
        axes.annotate(
            label, (end, row), (4, 0), textcoords="offset points", va="center", fontsize=9, color=colour
        )
    axes.axvline(report.lower_bound, color="black", linestyle="--", linewidth=1, label="long-run lower bound")
    axes.set_yticks(rows, [plain(result.policy, 32) for result in results])
    axes.grid(axis="y", visible=False)
    axes.set(
        xlim=(0, 1.3 * edge), ylim=(len(rows) - 0.4, -0.6), xlabel="cost per slot, with its 95 % interval"
    )
    axes.set_title(f"{plain(report.scenario.name)}, {report.scenario.horizon:,} slots", fontsize=11)


def sweep_figure(sweep: Sweep) -> Figure:
    """All loops together and, for two or three loops, each alone."""
    count = len(sweep.scenario.loops)
    loops = [None, *range(count)] if 1 < count <= 3 else [None]
    figure = new_figure(2.5 + 4 * len(loops), 4.4)
    for place, loop in enumerate(loops):
        draw_sweep(figure.add_subplot(1, len(loops), place + 1), sweep, loop)
    figure.suptitle(
        f"{plain(sweep.scenario.name)}, {sweep.episodes:,} episodes of {sweep.scenario.horizon:,} slots"
    )
    return figure


def draw_sweep(axes: Axes, sweep: Sweep, loop: int | None = None) -> None:
    points = [point for point in sweep.points if not point.diverged]
    tidy(axes)
    _curve(axes, [p for p in points if p.period is not None], loop, "periodic", ORANGE, "s--")
    _curve(axes, [p for p in points if p.period is None], loop, "self-triggered MPC, by alpha", BLUE, "o-")
    costs = [(point if loop is None else point.loops[loop]).control_cost for point in points]
    if costs and 0 < 30 * min(costs) < max(costs):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(costs) < 1e3 * min(costs) else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    if missing := len(sweep.points) - len(points):
        axes.plot([], [], "x", color=RED, label=f"{missing} diverged, not shown")
    axes.set(xlabel="mean sampling interval (slots)", ylabel="control cost per slot")
    axes.set_title("all loops" if loop is None else plain(sweep.scenario.loops[loop].name), fontsize=10)
    axes.legend(frameon=False, fontsize=9, loc="upper left")


def _curve(axes: Axes, points: list[Point], loop: int | None, label: str, colour: str, style: str) -> None:
    if not points:
        return
    points = sorted(points, key=lambda point: point.period or point.alpha or 0)
    parts = [point if loop is None else point.loops[loop] for point in points]
    x, y = [part.mean_interval for part in parts], [part.control_cost for part in parts]
    spread = _spread(y, [part.control_cost_ci for part in parts])
    axes.errorbar(
        x, y, spread, fmt=style, color=colour, markersize=3.5, linewidth=1.2, capsize=2, label=label
    )
    labelled = -np.inf
    for point, position in zip(points, zip(x, y, strict=True), strict=True):
        if point.alpha is not None and position[0] - labelled > 0.12 * (max(x) - min(x)):
            labelled = position[0]
            axes.annotate(
                f"{point.alpha:g}", position, (5, -10), textcoords="offset points", fontsize=8, color=GREY
            )


def _spread(values: Sequence[float], intervals: Sequence[Interval]) -> np.ndarray:
    """The lengths of error bars below and above."""
    return np.nan_to_num(np.abs(np.array(intervals, dtype=float).T - values))
