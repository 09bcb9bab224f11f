"""The figure of a sweep."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from stmpc_gym._plots.picture import BLUE, COLOURS, GREY, ORANGE, RED, Dot
from stmpc_gym._plots.style import new_figure, plain, spread, tidy


def sweep_figure(title: str, panels: Mapping[str, Sequence[Dot]], diverged: int) -> Figure:
    figure = new_figure(2.5 + 4 * len(panels), 4.4)
    for place, (heading, dots) in enumerate(panels.items()):
        draw_sweep(figure.add_subplot(1, len(panels), place + 1), heading, dots, diverged)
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


def draw_sweep(axes: Axes, heading: str, dots: Sequence[Dot], diverged: int) -> None:
    periodic = sorted((dot for dot in dots if dot.alpha is None), key=lambda dot: dot.wait)
    mpc = sorted((dot for dot in dots if dot.alpha is not None), key=lambda dot: dot.alpha or 0)
    _curve(tidy(axes), periodic, "periodic", ORANGE, "s--")
    _curve(axes, mpc, "self-triggered MPC, by alpha", BLUE, "o-")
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
