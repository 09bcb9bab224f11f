"""The render modes. matplotlib is imported with the first frame."""

import logging
from typing import Any

import numpy as np

from stmpc_gym._support.sheets import Sheet
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Batch, Trace

WINDOW = 50  # slots in a frame


class Renderer:
    def __init__(self, scenario: Scenario, mode: str) -> None:
        self._scenario, self._mode = scenario, mode
        self._figure: Any = None

    def render(self, batch: Batch) -> Any:
        trace = batch.trace()
        if self._mode == "ansi":
            return _as_text(trace, batch)
        if self._figure is None:
            self._figure = self._open(trace)
        title = f"{self._scenario.name}, slot {trace.slots.stop}"
        trace.plot(title=title, figure=self._figure, span=min(WINDOW, self._scenario.horizon))
        self._figure.canvas.draw()
        if self._mode == "rgb_array":
            return np.array(self._figure.canvas.buffer_rgba())[..., :3].copy()
        self._figure.canvas.flush_events()
        return None

    def close(self) -> None:
        if self._figure is not None and self._mode == "human":
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_figure": None}

    def _open(self, trace: Trace) -> Any:
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        figure = trace.plot()
        if self._mode == "rgb_array":
            return FigureCanvasAgg(figure).figure
        from matplotlib import pyplot

        window = pyplot.figure(figsize=tuple(figure.get_size_inches()), layout="constrained")
        if window.canvas.required_interactive_framework:
            window.show()
        else:
            logging.getLogger("stmpc_gym").warning(
                'render_mode="human" found no display to open a window on.'
            )
        return window


def _as_text(trace: Trace, batch: Batch) -> str:
    scenario, now, loop = trace.scenario, trace.slots.stop, batch.deciding()
    past, ahead = range(max(0, now - 30), now), range(now, now + min(scenario.waits[-1], 30) + 1)
    marks = {decision[:2]: "o" if decision.received else "x" for decision in trace.decisions}
    for index, booked in enumerate(batch.totals().waited[0].tolist()):
        marks[booked, index] = "?" if index == loop else "+"
    rows = []
    for index, (plant, state) in enumerate(zip(scenario.loops, batch.true_states(), strict=True)):
        calendar = "|".join("".join(marks.get((slot, index), ".") for slot in part) for part in (past, ahead))
        rows.append([plant.name, calendar, f"{np.linalg.norm(state):.3g}"])
    feasible = [wait for wait, free in zip(scenario.waits, batch.masks()[0], strict=True) if free]
    if trace.diverged or now == scenario.horizon:
        status = "diverged" if trace.diverged else "the end"
    else:
        status = f"{scenario.loops[loop].name} decides; feasible waits {feasible}"
    table = Sheet(["loop", "past|ahead", "|x|"], rows, labels=2).text(10**6)
    return f"slot {now} of {scenario.horizon}: {status}\n{table}\no sample, x lost, + booked, ? deciding\n"
