"""The record of an episode."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stmpc_gym._plots.picture import Panel, Picture
from stmpc_gym._support.errors import one_of
from stmpc_gym._support.tables import as_csv
from stmpc_gym._support.types import BoolArray, FloatArray
from stmpc_gym.scenario import Scenario, tracking_of

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_EVENTS = ("rough", "tripped", "command_lost", "woken")


class Decision(NamedTuple):
    """One decision in a `Trace`.

    Attributes:
        slot: When it was made.
        loop: The index of the loop that decided.
        wait: In slots, as it was applied; waking may cut it short. Under polling, the slots since
            the loop's last sample.
        feasible: The waits that it could choose from. Empty under polling.
        received: False if the sample was lost.
        repaired: Whether the action was masked and moved.
    """

    slot: int
    loop: int
    wait: int
    feasible: tuple[int, ...]
    received: bool
    repaired: bool


@dataclass(frozen=True)
class Trace:
    """The record of an episode, as `simulate` returns it.

    Attributes:
        scenario: What was run.
        slots: The slots on record.
        states: Per loop, its true states: (slots, states).
        inputs: Per loop, its held inputs: (slots, inputs).
        decisions: In their order.
        diverged: Whether the episode ended by diverging.
        rough: Per loop, whether each slot was in a rough spell: (slots,). Empty for linear plants that are
            sampled exactly.
        tripped: In the same form, whether each slot ended in a trip.
        command_lost: In the same form, whether a command was lost in each slot. Empty without `command_loss`.
        polled: Whether the senders were chosen slot by slot. `decisions` then lists the samples after slot 0.
        setpoints: Per loop, (slots, outputs). Empty unless a loop has a `setpoint`.
        woken: Per loop, whether a new setpoint moved its booking in each slot. Empty without `wake`.
    """

    scenario: Scenario
    slots: range
    states: tuple[FloatArray, ...]
    inputs: tuple[FloatArray, ...]
    decisions: tuple[Decision, ...]
    diverged: bool
    rough: tuple[BoolArray, ...] = ()
    tripped: tuple[BoolArray, ...] = ()
    command_lost: tuple[BoolArray, ...] = ()
    polled: bool = False
    setpoints: tuple[FloatArray, ...] = ()
    woken: tuple[BoolArray, ...] = ()

    @property
    def outputs(self) -> tuple[FloatArray, ...]:
        """Per loop, the outputs that follow its setpoint: (slots, outputs)."""
        pairs = zip(map(tracking_of, self.scenario.loops), self.states, strict=True)
        return tuple(x @ tracking.C.T if tracking else x[:, :0] for tracking, x in pairs)

    @property
    def control_costs(self) -> tuple[FloatArray, ...]:
        """Per loop: x'Qx + u'Ru in each slot, from its steady state, with the cost of a trip at its end."""
        return tuple(map(self._control_costs, range(len(self.states))))

    def _control_costs(self, index: int) -> FloatArray:
        loop, x, u = self.scenario.loops[index], self.states[index], self.inputs[index]
        if loop.setpoint:
            steady_state, steady_input = loop.steady_state(self.setpoints[index])
            x, u = x - steady_state, u - steady_input
        trips = loop.trip.cost * self.tripped[index] if loop.trip else 0
        return (x @ loop.Q * x).sum(axis=1) + (u @ loop.R * u).sum(axis=1) + trips

    def _flags(self) -> dict[str, tuple[BoolArray, ...]]:
        """The events that this scenario can have."""
        return {name: flags for name in _EVENTS if (flags := getattr(self, name))}

    def to_dict(self) -> dict[str, Any]:
        """The record as dicts, lists and numbers, for JSON."""
        loops = [
            {"name": loop.name, "states": x.tolist(), "inputs": u.tolist()}
            for loop, x, u in zip(self.scenario.loops, self.states, self.inputs, strict=True)
        ]
        optional: dict[str, Any] = {
            **self._flags(),
            **({"setpoints": self.setpoints} if self.setpoints else {}),
        }
        for name, arrays in optional.items():
            for table, values in zip(loops, arrays, strict=True):
                table[name] = values.tolist()
        decisions = [decision._asdict() for decision in self.decisions]
        head = {"format_version": FORMAT_VERSION, "scenario": self.scenario.name, "diverged": self.diverged}
        if self.polled:
            head["polled"] = True
        return {**head, "loops": loops, "decisions": decisions}

    def to_csv(self) -> str:
        """One row per slot and loop. The decision's columns are empty where the loop did not transmit."""
        n, m = (max(part.shape[1] for part in parts) for parts in (self.states, self.inputs))
        header = ["slot", "loop", *(f"x{i + 1}" for i in range(n)), *(f"u{i + 1}" for i in range(m))]
        header += ["control_cost", "sampling_cost", "wait", "feasible", "received", "repaired"]
        flags = self._flags()
        outputs = max((part.shape[1] for part in self.setpoints), default=0)
        header += [*flags, *(f"setpoint{i + 1}" for i in range(outputs))]
        costs, decided = self.control_costs, {decision[:2]: decision for decision in self.decisions}

        def padded(vector: FloatArray, size: int) -> list[object]:
            return [*vector.tolist(), *[""] * (size - len(vector))]

        def row(place: int, index: int) -> list[object]:
            loop, x, u = self.scenario.loops[index], self.states[index][place], self.inputs[index][place]
            cells = [self.slots[place], loop.name, *padded(x, n), *padded(u, m), float(costs[index][place])]
            if (d := decided.get((self.slots[place], index))) is None:
                return [*cells, 0.0, "", "", "", ""]
            feasible = " ".join(map(str, d.feasible))
            return [*cells, loop.alpha / d.wait, d.wait, feasible, int(d.received), int(d.repaired)]

        def optional(place: int, index: int) -> list[object]:
            events = [int(each[index][place]) for each in flags.values()]
            return [*events, *(padded(self.setpoints[index][place], outputs) if outputs else ())]

        rows = (
            row(place, index) + optional(place, index)
            for place in range(len(self.slots))
            for index in range(len(self.states))
        )
        return as_csv(header, rows, FORMAT_VERSION)

    def plot(
        self,
        loops: "Sequence[str] | None" = None,
        title: str | None = None,
        *,
        figure: "Figure | None" = None,
        span: int = 0,
    ) -> "Figure":
        """Draw some loops' states, inputs and waits above the calendar of all.

        Args:
            loops: Their names. By default the costliest loop, and up to three others, chosen to differ.
            title: By default the scenario's name.
            figure: A figure to draw on, in place of a new one.
            span: The least number of slots on the time axis.

        Returns:
            The matplotlib figure.
        """
        from stmpc_gym._plots.episode import episode_figure  # matplotlib is slow to import

        return episode_figure(self._picture(loops, title), figure, span)

    def _picture(self, loops: "Sequence[str] | None", title: str | None) -> Picture:
        scenario, names = self.scenario, [loop.name for loop in self.scenario.loops]
        shown = [names.index(one_of("loop", name, names)) for name in loops] if loops else self._chosen()
        panels = [self._panel(index) for index in shown]
        heading = (title or scenario.name) + (" (diverged)" if self.diverged else "")
        lossy = any(loop.link.rate for loop in scenario.loops)
        seconds, longest = scenario.slot_seconds, scenario.waits[-1]
        if self.polled:
            longest = max((d.wait for d in self.decisions if d.loop in shown), default=1)
        return Picture(
            heading,
            names,
            self.slots,
            seconds,
            longest,
            lossy,
            self.decisions,
            panels,
            [loop.by_slot for loop in scenario.loops],
            [(self.slots[place], loop) for loop, place in np.argwhere(self.command_lost).reshape(-1, 2)],
            not self.polled,
            [(self.slots[place], loop) for loop, place in np.argwhere(self.woken).reshape(-1, 2)],
        )

    def _chosen(self) -> list[int]:
        """The loops to show. Only a whole episode has a costliest one."""
        shown, kinds = unlike_loops(self.scenario), self.scenario.kinds
        costliest = int(np.argmax([costs.sum() for costs in self.control_costs]))
        if costliest not in shown and (len(self.slots) == self.scenario.horizon or self.diverged):
            alike = [index for index in shown if kinds[index] == kinds[costliest]]
            shown.remove(alike[0] if alike else min(shown, key=lambda index: self.control_costs[index].sum()))
            shown = sorted([*shown, costliest])
        return shown

    def _panel(self, index: int) -> Panel:
        loop, never = self.scenario.loops[index], np.zeros(len(self.slots), dtype=bool)
        rough, tripped, command_lost = (
            flags[index] if flags else never for flags in (self.rough, self.tripped, self.command_lost)
        )
        states, names = self.states[index], loop.labels[0]
        limits = loop.trip.bounds.T.tolist() if loop.trip else []
        if tracking := tracking_of(loop):  # its outputs are drawn in place of its states
            states, names = self.outputs[index], tracking.names
            limits = [limits[state] for state in tracking.states] if limits else []
        return Panel(
            index,
            states,
            self.inputs[index],
            names,
            loop.labels[1],
            limits,
            () if loop.input_limit is None else loop.input_bounds.T.tolist(),
            rough,
            tripped,
            command_lost,
            self.setpoints[index] if self.setpoints else states[:, :0],
        )


def unlike_loops(scenario: Scenario, most: int = 4) -> list[int]:
    """Loops of different kinds, from the fastest-growing plant to the slowest; then copies."""
    kinds = sorted(
        set(scenario.kinds), key=lambda k: (-np.abs(np.linalg.eigvals(scenario.loops[k].A)).max(), k)
    )
    if len(kinds) > most:
        kinds = [kinds[place] for place in np.linspace(0, len(kinds) - 1, most).round().astype(int)]
    return sorted(list(dict.fromkeys([*kinds, *range(min(most, len(scenario.loops)))]))[:most])
