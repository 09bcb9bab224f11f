"""The render modes. matplotlib is imported with the first frame."""

import logging
from typing import Any

import numpy as np

from stmpc_gym._support.errors import counted
from stmpc_gym._support.tables import Table
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Batch, Trace

WINDOW = 50  # slots in a frame


class Renderer:
    def __init__(self, scenario: Scenario, mode: str) -> None:
        self._scenario, self._mode = scenario, mode
        plants = [
            loop.dynamics.name if loop.dynamics and not loop.dynamics.token else "" for loop in scenario.loops
        ]
        self.is_scene = len(plants) <= 16 and set(plants) <= {"pendulum", "cart-pole"}
        self._drawn: dict[str, Any] = {}  # what is kept from frame to frame

    def render(self, batch: Batch) -> Any:
        if self._mode == "ansi":
            return _as_text(batch.trace(), batch)
        frame = self._scene(batch) if self.is_scene else self._figure(batch.trace())
        return frame if self._mode == "rgb_array" else self._show(frame)

    def close(self) -> None:
        if "window" in self._drawn:
            from matplotlib import pyplot

            pyplot.close(self._drawn["window"])
        self._drawn = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_drawn": {}}

    def _figure(self, trace: Trace) -> np.ndarray:
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        title, span = f"{self._scenario.name}, slot {trace.slots.stop}", min(WINDOW, self._scenario.horizon)
        self._drawn["figure"] = trace.plot(title=title, figure=self._drawn.get("figure"), span=span)
        (canvas := FigureCanvasAgg(self._drawn["figure"])).draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()

    def _scene(self, batch: Batch) -> np.ndarray:
        from stmpc_gym._plots.scene import Rig, Scene

        scenario, trace = self._scenario, batch.trace()
        if "scene" not in self._drawn:
            rigs = []
            for loop in scenario.loops:
                length = dict(loop.dynamics.parameters if loop.dynamics else ())["length"]
                rigs.append(
                    Rig(loop.name, loop.states == 4, length, loop.trip.limits if loop.trip else [np.inf] * 4)
                )
            self._drawn["scene"] = Scene(rigs, WINDOW, scenario.waits[-1])
        now, trips = trace.slots.stop, int(batch.totals().trips.sum())
        title = f"{scenario.name}, {now * (scenario.slot_seconds or 0):.2f} s, {counted(trips, 'trip')}"
        flags = np.array(trace.rough), np.array(trace.tripped)
        return self._drawn["scene"].frame(title, batch.true_states(), now, trace.decisions, *flags)  # type: ignore[no-any-return]

    def _show(self, frame: np.ndarray) -> None:
        from matplotlib import pyplot

        if "window" not in self._drawn:
            self._drawn["window"] = window = pyplot.figure(
                figsize=(frame.shape[1] / 100, frame.shape[0] / 100), dpi=100
            )
            if window.canvas.required_interactive_framework:
                window.show()
            else:
                logging.getLogger("stmpc_gym").warning(
                    'render_mode="human" found no display to open a window on.'
                )
        canvas = self._drawn["window"].canvas
        size = np.array(canvas.get_width_height(physical=True)[::-1])
        # A window seldom gets the very size that it asks for.
        if hasattr(canvas, "buffer_rgba") and np.allclose(size, frame.shape[:2], rtol=0.15):
            pixels = np.asarray(canvas.get_renderer().buffer_rgba())
            rows, columns = np.minimum(pixels.shape[:2], frame.shape[:2])
            pixels[:] = 255
            pixels[:rows, :columns, :3] = frame[:rows, :columns]
            canvas.blit()
        else:  # a window of another size needs the frame resampled, which is slower
            canvas.figure.clear()
            canvas.figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[]).imshow(frame)
            canvas.draw()
        canvas.flush_events()


def _as_text(trace: Trace, batch: Batch) -> str:
    scenario, now, loop = trace.scenario, trace.slots.stop, batch.deciding()
    past, ahead = range(max(0, now - 30), now), range(now, now + min(scenario.waits[-1], 30) + 1)
    symbols = {decision[:2]: "o" if decision.received else "x" for decision in trace.decisions}
    for index, booked in enumerate(np.add(batch.totals().waited[0], scenario.first_slots).tolist()):
        symbols[booked, index] = "?" if index == loop else "+"
    rows = []
    for index, (plant, state) in enumerate(zip(scenario.loops, batch.true_states(), strict=True)):
        calendar = "|".join(
            "".join(symbols.get((slot, index), ".") for slot in part) for part in (past, ahead)
        )
        rows.append([plant.name, calendar, f"{np.linalg.norm(state):.3g}"])
    feasible = [wait for wait, free in zip(scenario.waits, batch.masks()[0], strict=True) if free]
    if trace.diverged or now == scenario.horizon:
        status = "diverged" if trace.diverged else "the end"
    else:
        status = f"{scenario.loops[loop].name} decides; feasible waits {feasible}"
    table = Table(["loop", "past|ahead", "|x|"], rows, labels=2).text(10**6)
    return f"slot {now} of {scenario.horizon}: {status}\n{table}\no sample, x lost, + booked, ? deciding\n"
