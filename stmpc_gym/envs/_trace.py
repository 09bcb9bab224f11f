"""The record of an episode."""

from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stmpc_gym._errors import one_of
from stmpc_gym._sheets import as_csv
from stmpc_gym._types import FloatArray
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import ObservationLayout
from stmpc_gym.simulation._batch import Batch
from stmpc_gym.simulation._structures import Outcome

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class Decision(NamedTuple):
    slot: int
    loop: int
    wait: int  # as applied
    feasible: tuple[int, ...]  # waits
    received: bool  # False if the sample was lost
    repaired: bool


@dataclass(frozen=True)
class Trace:
    """The true states, held inputs and decisions of consecutive slots."""

    scenario: Scenario
    slots: range
    states: tuple[FloatArray, ...]  # per loop: (slots, states)
    inputs: tuple[FloatArray, ...]  # per loop: (slots, inputs)
    decisions: tuple[Decision, ...]
    diverged: bool

    @property
    def control_costs(self) -> tuple[FloatArray, ...]:
        """Per loop: x'Qx + u'Ru in each slot."""
        return tuple(
            (x @ loop.Q * x).sum(axis=1) + (u @ loop.R * u).sum(axis=1)
            for loop, x, u in zip(self.scenario.loops, self.states, self.inputs, strict=True)
        )

    def to_dict(self) -> dict[str, Any]:
        loops = [
            {"name": loop.name, "states": x.tolist(), "inputs": u.tolist()}
            for loop, x, u in zip(self.scenario.loops, self.states, self.inputs, strict=True)
        ]
        decisions = [decision._asdict() for decision in self.decisions]
        head = {"format_version": FORMAT_VERSION, "scenario": self.scenario.name, "diverged": self.diverged}
        return {**head, "loops": loops, "decisions": decisions}

    def to_csv(self) -> str:
        """One row per slot and loop. The decision's columns are empty where the loop did not transmit."""
        n, m = (max(part.shape[1] for part in parts) for parts in (self.states, self.inputs))
        header = ["slot", "loop", *(f"x{i + 1}" for i in range(n)), *(f"u{i + 1}" for i in range(m))]
        header += ["control_cost", "sampling_cost", "wait", "feasible", "received", "repaired"]
        costs, decided = self.control_costs, {decision[:2]: decision for decision in self.decisions}

        def row(place: int, index: int) -> list[object]:
            loop, x, u = self.scenario.loops[index], self.states[index][place], self.inputs[index][place]
            cells = [
                self.slots[place],
                loop.name,
                *x.tolist(),
                *[""] * (n - len(x)),
                *u.tolist(),
                *[""] * (m - len(u)),
            ]
            cells.append(float(costs[index][place]))
            if (d := decided.get((self.slots[place], index))) is None:
                return [*cells, 0.0, "", "", "", ""]
            return [
                *cells,
                loop.alpha / d.wait,
                d.wait,
                " ".join(map(str, d.feasible)),
                int(d.received),
                int(d.repaired),
            ]

        rows = (row(place, index) for place in range(len(self.slots)) for index in range(len(self.states)))
        return as_csv(header, rows, FORMAT_VERSION)

    def plot(self, loops: "Sequence[str] | None" = None, title: str | None = None) -> "Figure":
        """States, inputs and waits of the named loops (default: the first four), above the slot calendar."""
        from stmpc_gym.envs._figure import episode_figure

        names = [loop.name for loop in self.scenario.loops]
        shown = [names.index(one_of("loop", name, names)) for name in loops] if loops else None
        return episode_figure(self, shown, title)


class Recorder:
    """Follows the only episode of a batch. It keeps as many slots as the batch's trace has rows."""

    def __init__(self, scenario: Scenario, batch: Batch, after_reset: Outcome) -> None:
        self._scenario = scenario
        self._steps: deque[tuple[int, int, int, bytes, bool, bool]] = deque(
            maxlen=batch.state.trace.shape[1] * scenario.channels + len(scenario.loops)
        )
        self._await(batch, after_reset)

    def follow(self, batch: Batch, out: Outcome) -> None:
        slot, loop, mask, received = self._pending
        self._steps.append((slot, loop, out.counts.item(2), mask, received, out.flags.item(2)))
        self._await(batch, out)

    def trace(self, batch: Batch) -> Trace:
        ring, now, waits = batch.state.trace[0], self._pending[0], self._scenario.waits
        slots = range(max(0, now - len(ring)), now)
        rows, layout = ring[np.array(slots, dtype=int) % len(ring)], ObservationLayout(self._scenario)
        held = rows[:, layout.states_of[-1].stop :]
        decisions = tuple(
            Decision(slot, loop, wait, tuple(w for w, free in zip(waits, mask, strict=True) if free), *flags)
            for slot, loop, wait, mask, *flags in self._steps
            if slot >= slots.start
        )
        states = tuple(rows[:, part] for part in layout.states_of)
        inputs = tuple(held[:, part] for part in layout.inputs_of)
        return Trace(self._scenario, slots, states, inputs, decisions, bool(batch.totals().diverged[0]))

    def _await(self, batch: Batch, out: Outcome) -> None:
        loop, slot = out.counts.item(0), out.counts.item(1)
        self._pending = slot, loop, out.masks.tobytes(), batch.state.progress["heard"].item(loop) == slot
