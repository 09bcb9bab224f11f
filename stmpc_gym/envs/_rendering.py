"""The render modes. Pillow is imported with the first frame, and matplotlib with the window."""

import logging
from typing import Any

import numpy as np

from stmpc_gym._support.errors import counted
from stmpc_gym._support.tables import Table
from stmpc_gym.scenario import Scenario, tracking_of
from stmpc_gym.simulation import Batch, Trace, unlike_loops

_WINDOW = 50  # slots in a frame
_STEP_WINDOW = 150  # where loops have setpoints, whose responses are to be seen whole


def window_of(scenario: Scenario) -> int:
    return _STEP_WINDOW if scenario.uses("setpoint") else _WINDOW


class Renderer:
    def __init__(self, scenario: Scenario, mode: str) -> None:
        self._mode = mode
        self._drawn: dict[str, Any] = {}  # what is kept from frame to frame
        self._show_network(scenario)

    def _show_network(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._drawn.pop("scene", None)
        plants = [
            loop.dynamics.name if loop.dynamics and not loop.dynamics.token else "" for loop in scenario.loops
        ]
        self.shows_rigs = (
            len(plants) <= 16 and set(plants) <= {"pendulum", "cart-pole"} and not scenario.uses("setpoint")
        )

    def render(self, batch: Batch) -> Any:
        if batch.scenario_of(0) is not self._scenario:
            self._show_network(batch.scenario_of(0))
        if self._mode == "ansi":
            return _as_text(batch.trace(), batch)
        frame = self._frame(batch)
        return frame if self._mode == "rgb_array" else self._show(frame)

    def close(self) -> None:
        if "window" in self._drawn:
            from matplotlib import pyplot

            pyplot.close(self._drawn["window"])
        self._drawn = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_drawn": {}}

    def _frame(self, batch: Batch) -> np.ndarray:
        from stmpc_gym._plots.scene import Moment

        scenario, trace = self._scenario, batch.trace()
        if "scene" not in self._drawn:
            self._drawn["scene"] = self._new_scene(ahead=0 if trace.polled else scenario.waits[-1])
        now, seconds = trace.slots.stop, scenario.slot_seconds
        title = f"{scenario.name}, " + (f"{now * seconds:.2f} s" if seconds else f"slot {now}")
        if scenario.uses("trip"):
            title += f", {counted(int(batch.totals().trips.sum()), 'trip')}"
        never = np.zeros((len(scenario.loops), len(trace.slots)), dtype=bool)
        rough, tripped = (np.array(own) if own else never for own in (trace.rough, trace.tripped))
        title += ", diverged" * trace.diverged
        present, states = batch.true_states(), list(trace.states)
        for index, tracking in enumerate(map(tracking_of, scenario.loops)):
            if tracking:
                present[index], states[index] = tracking.C @ present[index], states[index] @ tracking.C.T
        setpoints = trace.setpoints or [x[:, :0] for x in states]
        bookings = () if trace.polled else _bookings(scenario, batch)
        moment = Moment(
            title, now, present, states, trace.inputs, setpoints, rough, tripped, trace.decisions, bookings
        )
        return self._drawn["scene"].frame(moment)

    def _new_scene(self, ahead: int) -> Any:
        from stmpc_gym._plots.scene import Chart, Rig, Scene

        scenario, loops, cells = self._scenario, self._scenario.loops, dict[int, Rig | Chart]()
        past = _WINDOW if self.shows_rigs else min(window_of(scenario), scenario.horizon)
        if self.shows_rigs:
            rods = [
                (loop.states, dict(loop.dynamics.parameters)["length"]) for loop in loops if loop.dynamics
            ]
            for index, (loop, (states, length)) in enumerate(zip(loops, rods, strict=True)):
                longest = max(other for size, other in rods if size == states)
                cells[index] = Rig(
                    states == 4,
                    length / longest,
                    np.abs(loop.trip.bounds).min(axis=0).tolist() if loop.trip else [np.inf] * 4,
                )
        else:
            for index in unlike_loops(scenario, 8):
                state_names, input_names = loops[index].labels
                tracking = tracking_of(loops[index])
                cells[index] = Chart(tracking.names if tracking else state_names, input_names, past)
        losses = {index: loop.by_slot for index, loop in enumerate(loops) if loop.by_slot is not None}
        return Scene([loop.name for loop in loops], cells, losses, past, ahead)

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


def _bookings(scenario: Scenario, batch: Batch) -> list[int]:
    return list(np.add(batch.totals().waited[0], scenario.first_slots).tolist())


def _as_text(trace: Trace, batch: Batch) -> str:
    scenario, now = trace.scenario, trace.slots.stop
    symbols = {decision[:2]: "o" if decision.received else "x" for decision in trace.decisions}
    parts = {"past": range(max(0, now - 30), now)}
    status, key = "who sends?", "o sample, x lost"
    if not trace.polled:
        loop = batch.deciding()[0]
        parts["ahead"] = range(now, now + min(scenario.waits[-1], 30) + 1)
        for index, booked in enumerate(_bookings(scenario, batch)):
            symbols[booked, index] = "?" if index == loop else "+"
        feasible = [wait for wait, free in zip(scenario.waits, batch.masks()[0], strict=True) if free]
        status = f"{scenario.loops[loop].name} decides; feasible waits {feasible}"
        key += ", + booked, ? deciding"
    if trace.diverged or now == scenario.horizon:
        status = "diverged" if trace.diverged else "the end"
    rows = []
    for index, (plant, state) in enumerate(zip(scenario.loops, batch.true_states(), strict=True)):
        calendar = "|".join(
            "".join(symbols.get((slot, index), ".") for slot in part) for part in parts.values()
        )
        rows.append([plant.name, calendar, f"{np.linalg.norm(state):.3g}"])
    table = Table(["loop", "|".join(parts), "|x|"], rows, labels=2).text(10**6)
    return f"slot {now} of {scenario.horizon}: {status}\n{table}\n{key}\n"
