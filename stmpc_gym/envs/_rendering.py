"""The render modes. matplotlib is imported with the first frame."""

import logging
from typing import Any

import numpy as np

from stmpc_gym._sheets import Sheet
from stmpc_gym.envs._trace import Recorder, Trace
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._batch import Batch
from stmpc_gym.simulation._structures import Outcome

WINDOW = 50  # slots in a frame


class Renderer:
    def __init__(self, scenario: Scenario, mode: str) -> None:
        self._scenario, self._mode = scenario, mode
        self._figure: Any = None

    def restart(self, batch: Batch, out: Outcome) -> None:
        self._recorder = Recorder(self._scenario, batch, out)
        if self._mode == "human":
            self.render(batch)

    def follow(self, batch: Batch, out: Outcome) -> None:
        self._recorder.follow(batch, out)
        if self._mode == "human":
            self.render(batch)

    def render(self, batch: Batch) -> Any:
        trace = self._recorder.trace(batch)
        if self._mode == "ansi":
            return _as_text(trace, batch)
        from stmpc_gym.envs._figure import draw_episode

        if self._figure is None:
            self._figure = self._open(trace)
        self._figure.clear()
        title = f"{self._scenario.name}, slot {trace.slots.stop}"
        draw_episode(self._figure, trace, title=title, span=min(WINDOW, self._scenario.horizon))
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

        from stmpc_gym.envs._figure import episode_figure

        figure = episode_figure(trace)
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
    scenario, now, loop = trace.scenario, trace.slots.stop, int(batch.state.clocks["loop"][0])
    past, ahead = range(max(0, now - 30), now), range(now, now + min(scenario.waits[-1], 30) + 1)
    marks = {decision[:2]: "o" if decision.received else "x" for decision in trace.decisions}
    for index, booked in enumerate(batch.state.progress["next"][0].tolist()):
        marks[booked, index] = "?" if index == loop else "+"
    rows, start = [], 0
    for index, plant in enumerate(scenario.loops):
        calendar = "|".join("".join(marks.get((slot, index), ".") for slot in part) for part in (past, ahead))
        size = np.linalg.norm(batch.state.vectors[0, start : start + plant.states])
        rows.append([plant.name, calendar, f"{size:.3g}"])
        start += plant.states
    feasible = [wait for wait, free in zip(scenario.waits, batch.state.masks[0], strict=True) if free]
    if trace.diverged or now == scenario.horizon:
        status = "diverged" if trace.diverged else "the end"
    else:
        status = f"{scenario.loops[loop].name} decides; feasible waits {feasible}"
    table = Sheet(["loop", "past|ahead", "|x|"], rows, labels=2).text()
    return f"slot {now} of {scenario.horizon}: {status}\n{table}\no sample, x lost, + booked, ? deciding\n"
