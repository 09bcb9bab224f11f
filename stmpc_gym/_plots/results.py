"""The figures of results: a benchmark, a sweep, a learning curve and the challenge."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from textwrap import wrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from stmpc_gym._formats.runs import Curve, Settings
from stmpc_gym._plots.picture import BLUE, COLOURS, GREEN, GREY, ORANGE, RED, Bar, Dot, Mark, Standing
from stmpc_gym._plots.style import new_figure, plain, spread, tidy
from stmpc_gym._support.tables import format_number, percent

_LABEL = {"facecolor": "white", "linewidth": 0, "pad": 1}
_TRACKS = {"model-free": (BLUE, "o"), "model-aided": (ORANGE, "s"), "baseline": (GREY, "D")}
_WORST = 3.0  # of the ratios on the challenge's scale; an arrow points to the others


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


def sweep_figure(
    title: str, panels: Mapping[str, Sequence[Dot]], diverged: int, name: str, schedules: Sequence[Dot]
) -> Figure:
    """`name` is the swept policy's. The `schedules` with a period per loop go into the first panel."""
    figure = new_figure(2.5 + 4 * len(panels), 4.4)
    for place, (heading, dots) in enumerate(panels.items()):
        draw_sweep(
            figure.add_subplot(1, len(panels), place + 1),
            heading,
            dots,
            diverged,
            name,
            () if place else schedules,
        )
    figure.suptitle(plain(title, 90))
    return figure


def sizing_figure(title: str, curves: Mapping[str, Sequence[Dot]], diverged: int) -> Figure:
    """Each dot's `wait` holds its number of channels."""
    figure = new_figure(7, 4.4)
    axes = tidy(figure.add_subplot())
    for (label, dots), colour, marker in zip(curves.items(), cycle(COLOURS), cycle("osD^v")):
        _curve(axes, list(dots), plain(label), colour, f"{marker}-")
    if diverged:
        axes.plot([], [], "x", color=RED, label=f"{diverged} diverged, not shown")
    axes.set(xlabel="channels", ylabel="cost per slot, with its 95 % interval")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=9)
    figure.suptitle(plain(title, 90))
    return figure


def draw_sweep(
    axes: Axes,
    heading: str,
    dots: Sequence[Dot],
    diverged: int,
    name: str = "mpc",
    schedules: Sequence[Dot] = (),
) -> None:
    periodic = sorted((dot for dot in dots if dot.is_periodic), key=lambda dot: dot.wait)
    swept = sorted((dot for dot in dots if not dot.is_periodic), key=lambda dot: dot.alpha or 0)
    label = "self-triggered MPC" if name == "mpc" else plain(name)
    _curve(tidy(axes), periodic, "periodic", ORANGE, "s--")
    _curve(axes, sorted(schedules, key=lambda dot: dot.wait), "a period per loop", GREEN, "D:")
    _curve(axes, swept, label + ", by alpha" * (len(swept) > 1), BLUE, "o-")
    costs = [dot.cost for dot in dots]
    if costs and 0 < 30 * min(costs) < max(costs):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(costs) < 1e3 * min(costs) else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    if diverged:
        axes.plot([], [], "x", color=RED, label=f"{diverged} diverged, not shown")
    axes.set(xlabel="mean sampling interval (slots)", ylabel="control cost per slot")
    axes.set_title(plain(heading, 60), fontsize=10)
    axes.legend(frameon=False, fontsize=9, loc="upper left")


def _curve(axes: Axes, dots: list[Dot], label: str, colour: str, style: str) -> None:
    if not dots:
        return
    x, y = [dot.wait for dot in dots], [dot.cost for dot in dots]
    lengths = spread(y, [dot.interval for dot in dots])
    axes.errorbar(
        x, y, lengths, fmt=style, color=colour, markersize=3.5, linewidth=1.2, capsize=2, label=label
    )
    labelled = -np.inf
    for dot in dots:
        if dot.alpha is not None and dot.wait - labelled > 0.12 * (max(x) - min(x)):
            labelled = dot.wait
            text: dict = {"textcoords": "offset points", "fontsize": 8, "color": GREY}
            axes.annotate(f"{dot.alpha:g}", (dot.wait, dot.cost), (5, -10), **text)


def learning_curve(
    title: str, settings: Settings, curves: Sequence[Curve], baselines: Mapping[str, float]
) -> Figure:
    """True cost on the validation episodes, with the baselines on the same episodes as lines."""
    figure = new_figure(10, 4.5)
    whole, close = (tidy(figure.add_subplot(1, 2, place)) for place in (1, 2))
    for axes in (whole, close):
        for curve in curves:
            label = f"{settings.algo}, one line per seed" if curve is curves[0] else None
            axes.plot(curve.steps, curve.costs, ".-", color=BLUE, linewidth=1, markersize=4, label=label)
            if curve.margins and axes is whole:  # the baselines share this error, so the close-up omits it
                low, high = (np.add(curve.costs, side * np.array(curve.margins)) for side in (-1, 1))
                band = "its 95 % interval" if label else None
                axes.fill_between(curve.steps, low, high, color=BLUE, alpha=0.15, linewidth=0, label=band)
        for (name, cost), colour in zip(baselines.items(), COLOURS[1:], strict=False):
            axes.axhline(
                cost, color=colour, linestyle="--", linewidth=1.2, label=f"{name} {format_number(cost)}"
            )
        if imitated := settings.hyperparameters.get("imitation_steps"):
            axes.axvspan(0, imitated, color=GREY, alpha=0.15, linewidth=0, label="imitation")
        axes.set(xlabel="steps")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    finals = [min(curve.costs) for curve in curves]
    strong = sorted([*finals, *(cost for name, cost in baselines.items() if name != "mpc")])
    if strong[0] > 0:
        whole.set_ylim(0.9 * strong[0], 1.3 * max(min(baselines["mpc"], 10 * strong[-1]), strong[-1]))
        close.set_ylim(0.99 * strong[0], 1.02 * strong[-1])
    whole.set_ylabel(f"cost per slot, {settings.validation_episodes} validation episodes")
    close.set_title("close-up", fontsize=10)
    figure.legend(
        *whole.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    figure.suptitle(plain(title))
    return figure


def challenge_figure(
    title: str, headings: Sequence[str], standings: Sequence[Standing], reference: str
) -> Figure:
    """A panel per heading, a row per policy, and a colour and a marker per track.

    `reference` is what the costs are divided by. Each small tick stands for a network.
    """
    # Two entries may differ only in the end of their settings, so a long name is wrapped, and never cut.
    names = [wrap(each.name, 32) for each in standings]
    row_height = 0.08 + 0.16 * max(map(len, names))
    width = 2.9 + max(1.4 * len(headings), 5)
    figure = new_figure(width, 1.3 + row_height * len(standings) + 0.25 * bool(title))
    all_axes = figure.subplots(1, len(headings), sharey=True, squeeze=False)[0]
    for place, (axes, heading) in enumerate(zip(all_axes, headings, strict=True)):
        panels = [standing.panels[place] for standing in standings]
        for row, (standing, panel) in enumerate(zip(standings, panels, strict=True)):
            if panel:
                _draw_ratio(axes, row, panel, *_TRACKS[standing.track])
        tidy(axes).axvline(1, color="black", linewidth=0.7, zorder=1)
        axes.set_xscale("log")
        lowest = min(ratio for panel in panels if panel for ratio in (panel.ratio, *panel.parts))
        axes.set_xlim(min(0.45, 0.9 * lowest), 1.1 * _WORST)
        axes.set_xticks([0.5, 0.7, 1, 1.5, 2.5], ["0.5", "0.7", "1", "1.5", "2.5"], fontsize=8)
        axes.minorticks_off()
        axes.tick_params(axis="y", length=0)
        axes.set_title(heading, fontsize=10)

    first = all_axes[0]
    first.set_yticks(range(len(standings)), ["\n".join(map(plain, lines)) for lines in names], fontsize=9)
    first.set_ylim(len(standings) - 0.4, -0.6)
    for track in dict.fromkeys(each.track for each in standings):
        first.plot([], [], _TRACKS[track][1], color=_TRACKS[track][0], markersize=4, label=track)
    if any(len(panel.parts) > 1 for each in standings for panel in each.panels if panel):
        first.plot([], [], "|", color=GREY, markersize=9, label="a network")
    figure.legend(
        loc="outside upper right" if title else "outside upper center", ncols=4, frameon=False, fontsize=9
    )
    figure.supxlabel(f"cost over {reference}, with its 95 % interval", fontsize=9)
    if title:
        figure.text(0.01, 0.98, title, va="top", fontsize=9, color=RED)
    return figure


def _draw_ratio(axes: Axes, row: int, panel: Mark, colour: str, marker: str) -> None:
    """What lies beyond the axis is drawn at its end."""
    if len(panel.parts) > 1:
        parts = np.minimum(panel.parts, 1.08 * _WORST)
        axes.plot(parts, [row] * len(parts), "|", color=colour, alpha=0.4, markersize=9)
    if panel.ratio > _WORST:
        axes.plot(_WORST, row, ">", color=colour, markersize=5)
        text: dict = {"textcoords": "offset points", "ha": "right", "va": "center", "fontsize": 8}
        axes.annotate(format_number(panel.ratio, 2), (_WORST, row), (-6, 0), bbox=_LABEL, **text)
    else:
        lengths = spread([panel.ratio], [panel.interval])
        axes.errorbar(panel.ratio, row, xerr=lengths, fmt=marker, color=colour, markersize=4, linewidth=1)
