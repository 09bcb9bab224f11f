"""An episode as a figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from stmpc_gym._plotting import BLUE, COLOURS, GREY, RED, new_figure, plain, tidy
from stmpc_gym.envs._trace import Decision, Trace

_SHOWN = 4
_MARKS: dict[str, dict] = {
    "sample": {"marker": "o", "color": BLUE, "markersize": 3.5},
    "lost sample": {"marker": "x", "color": RED, "markersize": 5},
    "feasible wait": {"marker": ".", "color": GREY, "markersize": 3},
    "chosen wait": {"marker": "o", "color": RED, "markerfacecolor": "none", "markersize": 5},
    "booked slot": {"marker": "s", "color": BLUE, "markerfacecolor": "none", "markersize": 4},
}


def episode_figure(trace: Trace, loops: Sequence[int] | None = None, title: str | None = None) -> Figure:
    count = len(loops) if loops else min(_SHOWN, len(trace.states))
    figure = new_figure(12, round(1.2 + 1.7 * count + _calendar_height(trace), 1))
    draw_episode(figure, trace, loops, title)
    return figure


def draw_episode(
    figure: Figure, trace: Trace, loops: Sequence[int] | None = None, title: str | None = None, span: int = 0
) -> None:
    """Draw on an empty figure. The time axis covers at least `span` slots."""
    scenario = trace.scenario
    shown = loops or range(min(_SHOWN, len(trace.states)))
    grid = figure.add_gridspec(
        len(shown) + 1, 3, height_ratios=[1.7] * len(shown) + [_calendar_height(trace)]
    )
    limits = (trace.slots.start - 0.5, trace.slots.start + max(len(trace.slots), span, 1) + 0.5)
    for row, index in enumerate(shown):
        panels = [tidy(figure.add_subplot(grid[row, column], xlim=limits)) for column in range(3)]
        _draw_loop(panels, trace, index)
        for axes, heading in zip(panels, ("states", "held inputs", "waits"), strict=True):
            axes.set_title(heading if row == 0 else "", fontsize=10)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    calendar = tidy(figure.add_subplot(grid[-1, :], xlim=(limits[0], limits[1] + scenario.waits[-1])))
    _draw_calendar(calendar, trace)
    lossy = any(loop.link.rate for loop in scenario.loops)
    marks = {label: style for label, style in _MARKS.items() if lossy or label != "lost sample"}
    handles = [Line2D([], [], linestyle="none", label=label, **style) for label, style in marks.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    figure.suptitle(plain(title or scenario.name, 100) + (" (diverged)" if trace.diverged else ""))


def _calendar_height(trace: Trace) -> float:
    return min(0.4 + 0.2 * len(trace.states), 4.0)


def _draw_loop(panels: list[Axes], trace: Trace, index: int) -> None:
    states, inputs, waits = panels
    slots, x, u = np.array(trace.slots), trace.states[index], trace.inputs[index]
    own = [decision for decision in trace.decisions if decision.loop == index]
    past = [decision for decision in own if decision.slot in trace.slots]
    for column in range(x.shape[1]):
        colour = COLOURS[column % len(COLOURS)]
        states.plot(slots, x[:, column], color=colour, linewidth=1)
        for received, style in ((True, _MARKS["sample"] | {"color": colour}), (False, _MARKS["lost sample"])):
            marked = np.array([d.slot for d in past if d.received == received], dtype=int)
            states.plot(marked, x[marked - trace.slots.start, column], linestyle="none", **style)
    for column in range(u.shape[1] if len(slots) else 0):
        edges = np.append(slots, trace.slots.stop)
        inputs.stairs(u[:, column], edges, baseline=None, color=COLOURS[column % len(COLOURS)])
    _dots(waits, [(d.slot, wait) for d in own for wait in d.feasible], "feasible wait")
    _dots(waits, [(d.slot, d.wait) for d in own], "chosen wait")
    waits.set_ylim(0, trace.scenario.waits[-1] + 1)
    waits.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    states.set_ylabel(plain(trace.scenario.loops[index].name, 20))


def _draw_calendar(axes: Axes, trace: Trace) -> None:
    latest: dict[int, Decision] = {decision.loop: decision for decision in trace.decisions}
    _dots(axes, [(d.slot, d.loop) for d in trace.decisions if d.received], "sample")
    _dots(axes, [(d.slot, d.loop) for d in trace.decisions if not d.received], "lost sample")
    _dots(axes, [(d.slot + d.wait, d.loop) for d in latest.values()], "booked slot")
    names = [plain(loop.name, 20) for loop in trace.scenario.loops]
    every = -(-len(names) // 16)
    axes.set_yticks(range(0, len(names), every), names[::every], fontsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, steps=[1, 2, 5, 10]))
    axes.set(ylim=(len(names) - 0.4, -0.6), xlabel="slot")
    axes.set_title("slot calendar", fontsize=10)


def _dots(axes: Axes, points: list[tuple[int, int]], mark: str) -> None:
    axes.plot(*np.reshape(points, (-1, 2)).T, linestyle="none", **_MARKS[mark])
