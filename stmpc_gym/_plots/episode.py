"""An episode as a figure."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from stmpc_gym._plots.picture import BLUE, COLOURS, GREEN, GREY, RED, Panel, Picture, spells
from stmpc_gym._plots.style import new_figure, plain, tidy

_BESIDE = 6  # more lines than this get their legend beside the axes
_STYLES: list[dict] = [
    {"color": colour, "linestyle": dashes} for dashes in ("-", "--", ":", "-.") for colour in COLOURS
]
_MARKERS: dict[str, dict] = {
    "sample": {"marker": "o", "color": BLUE, "markersize": 3.5},
    "lost sample": {"marker": "x", "color": RED, "markersize": 5},
    "lost command": {"marker": "v", "color": "black", "markerfacecolor": "none", "markersize": 7},
    "woken": {"marker": ">", "color": GREEN, "markersize": 5},
    "feasible wait": {"marker": ".", "color": GREY, "markersize": 3},
    "chosen wait": {"marker": "o", "color": RED, "markerfacecolor": "none", "markersize": 5},
    "booked slot": {"marker": "s", "color": BLUE, "markerfacecolor": "none", "markersize": 4},
}
_LIMIT: dict = {"linestyle": ":", "linewidth": 1}
_SETPOINT: dict = {"linestyle": "--", "linewidth": 0.9}
_TRIP: dict = {"color": RED, "linewidth": 0.8}
_BAD = LinearSegmentedColormap.from_list("loss", ["white", "#E8BE7A"])
_ROUGH: dict = {"color": GREY, "alpha": 0.18, "linewidth": 0}


def episode_figure(picture: Picture, figure: Figure | None = None, span: int = 0) -> Figure:
    """A row per panel above the calendar. The time axis covers at least `span` slots."""
    heights = [1.7] * len(picture.panels) + [min(0.4 + 0.2 * len(picture.names), 4.0)]
    figure = figure or new_figure(12, round(1.2 + sum(heights), 1))
    figure.clear()
    grid, unit = figure.add_gridspec(len(heights), 3, height_ratios=heights), picture.slot_seconds or 1
    ends = picture.slots.start + np.array([-0.5, max(len(picture.slots), span, 1) + 0.5])
    follows = [panel.setpoints.shape[1] > 0 for panel in picture.panels]
    first_heading = "outputs" if all(follows) else "outputs or states" if any(follows) else "states"
    for row, panel in enumerate(picture.panels):
        three = [tidy(figure.add_subplot(grid[row, column], xlim=ends * unit)) for column in range(3)]
        _draw_loop(three, picture, panel)
        headings = first_heading, "held inputs" if picture.books else "inputs", "waits (slots)"
        for axes, heading in zip(three, headings, strict=True):
            axes.set_title(heading if row == 0 else "", fontsize=10)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=unit == 1, steps=[1, 2, 5, 10]))
    ends[1] += picture.longest_wait * picture.books
    _draw_calendar(tidy(figure.add_subplot(grid[-1, :], xlim=ends * unit)), picture)
    occurs = {"lost sample": picture.lossy, "lost command": bool(picture.lost_commands)}
    occurs |= {"feasible wait": picture.books, "booked slot": picture.books, "woken": bool(picture.wakings)}
    markers = {label: style for label, style in _MARKERS.items() if occurs.get(label, True)}
    handles: list[Artist] = [
        Line2D([], [], linestyle="none", label=label, **style) for label, style in markers.items()
    ]
    if any(follows):
        handles.append(Line2D([], [], color="black", label="setpoint", **_SETPOINT))
    if any(panel.state_limits or panel.input_limits for panel in picture.panels):
        handles.append(Line2D([], [], color="black", label="limit", **_LIMIT))
    if any(panel.tripped.any() for panel in picture.panels):
        handles.append(Line2D([], [], label="trip", **_TRIP))
    if any(panel.rough.any() for panel in picture.panels):
        handles.append(Patch(label="rough spell", **_ROUGH))
    if any(losses is not None for losses in picture.losses):
        handles.append(Patch(label="bad slot (darker: more loss)", color=_BAD(0.7)))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    figure.suptitle(plain(picture.title, 110))
    return figure


def _draw_loop(three: list[Axes], picture: Picture, panel: Panel) -> None:
    (states, inputs, waits), unit, slots = three, picture.slot_seconds or 1, picture.slots
    own = [decision for decision in picture.decisions if decision.loop == panel.loop]
    past, times = [decision for decision in own if decision.slot in slots], np.array(slots) * unit
    lines: list[Artist] = []
    for x, look in zip(panel.states.T, _STYLES, strict=False):
        lines += states.plot(times, x, linewidth=1, **look)
        for received, style in (
            (True, _MARKERS["sample"] | {"color": look["color"]}),
            (False, _MARKERS["lost sample"]),
        ):
            style = style | {"markersize": 2 if received else 5}
            marked = np.array([d.slot - slots.start for d in past if d.received == received], dtype=int)
            states.plot(times[marked], x[marked], linestyle="none", **style)
    edges = np.append(times, slots.stop * unit)
    for setpoint, colour in zip(panel.setpoints.T if slots else (), cycle(COLOURS)):
        states.stairs(setpoint, edges, baseline=None, color=colour, **_SETPOINT)
    _draw_limits(states, panel.states, panel.state_limits)
    _name(states, lines, panel.state_names)
    looks = zip(panel.inputs.T, _STYLES, strict=False)
    steps = [inputs.stairs(u, edges, baseline=None, **look) for u, look in looks if slots]
    if panel.command_lost.any():
        kept = panel.inputs[panel.command_lost]
        inputs.plot(times[panel.command_lost], kept, linestyle="none", **_MARKERS["lost command"])
    _draw_limits(inputs, panel.inputs, panel.input_limits)
    _name(inputs, steps, panel.input_names)
    for axes in three:
        for start, stop in edges[spells(panel.rough)]:
            axes.axvspan(start, stop, **_ROUGH)
    for time in edges[1:][panel.tripped]:
        states.axvline(time, **_TRIP)
    _dots(waits, [(d.slot * unit, wait) for d in own for wait in d.feasible], "feasible wait")
    _dots(waits, [(d.slot * unit, d.wait) for d in own], "chosen wait")
    waits.set_ylim(0, picture.longest_wait + 1)
    waits.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    states.set_ylabel(plain(picture.names[panel.loop], 20))


def _draw_limits(axes: Axes, values: np.ndarray, limits: Sequence[Sequence[float]]) -> None:
    """Those that the episode comes anywhere near."""
    for pair, colour in zip(limits, cycle(COLOURS)):
        for level in pair:
            if abs(level) < 3 * np.abs(values).max(initial=0):
                axes.axhline(level, color=colour, **_LIMIT)


def _name(axes: Axes, lines: Sequence[Artist], names: Sequence[str]) -> None:
    labels = [plain(name, 14) for name in names[: len(lines)]]
    style: dict = {
        "fontsize": 8,
        "handlelength": 1,
        "columnspacing": 0.8,
        "borderaxespad": 0,
        "frameon": False,
    }
    if len(lines) > _BESIDE:
        style |= {"fontsize": 7, "handlelength": 2, "labelspacing": 0.2, "title_fontsize": 7}
        title = f"the first {len(lines)} of {len(names)}" if len(lines) < len(names) else None
        axes.legend(
            lines,
            labels,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=-(-len(lines) // 8),
            title=title,
            **style,
        )
    elif lines:
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.22 * (high - low))  # room for the legend
        axes.legend(lines, labels, loc="upper right", ncols=_BESIDE, **style)


def _draw_calendar(axes: Axes, picture: Picture) -> None:
    latest, unit = {decision.loop: decision for decision in picture.decisions}, picture.slot_seconds or 1
    if any(losses is not None for losses in picture.losses):
        slots = np.arange(picture.slots.start, picture.slots.stop + picture.longest_wait + 1)
        chances = [0 * slots if losses is None else losses[slots % len(losses)] for losses in picture.losses]
        extent = (slots[0] - 0.5) * unit, (slots[-1] + 0.5) * unit, len(chances) - 0.5, -0.5
        axes.imshow(chances, _BAD, vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="auto")
    _dots(axes, [(d.slot * unit, d.loop) for d in picture.decisions if d.received], "sample")
    _dots(axes, [(d.slot * unit, d.loop) for d in picture.decisions if not d.received], "lost sample")
    if picture.lost_commands:
        _dots(axes, [(slot * unit, loop) for slot, loop in picture.lost_commands], "lost command")
    if picture.wakings:
        _dots(axes, [(slot * unit, loop) for slot, loop in picture.wakings], "woken")
    if picture.books:
        woken = {loop: slot for slot, loop in picture.wakings}
        kept = [d for d in latest.values() if woken.get(d.loop, -1) < d.slot]
        _dots(axes, [((d.slot + d.wait) * unit, d.loop) for d in kept], "booked slot")
    names = [plain(name, 20) for name in picture.names]
    every = -(-len(names) // 16)
    axes.set_yticks(range(0, len(names), every), names[::every], fontsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=unit == 1, steps=[1, 2, 5, 10]))
    axes.set(ylim=(len(names) - 0.4, -0.6), xlabel="time (s)" if picture.slot_seconds else "slot")
    axes.set_title("slot calendar", fontsize=10)


def _dots(axes: Axes, points: list[tuple[float, int]], marker: str) -> None:
    axes.plot(*np.reshape(points, (-1, 2)).T, linestyle="none", **_MARKERS[marker])
