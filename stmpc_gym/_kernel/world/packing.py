"""Packing a scenario's plants for the kernel."""

import math
import warnings
from typing import Any

import numpy as np

from stmpc_gym._kernel.memory import Numbers, Owner, as_records
from stmpc_gym._kernel.world.functions import compiled
from stmpc_gym._kernel.world.structures import CONDITION, PLANT, STREAMS, Buffers, Plants, TruePlants, World
from stmpc_gym.design import ControlLaw, GainTable
from stmpc_gym.scenario import Loop, Scenario


class PackedPlants(Owner):
    """`plants`, with the functions whose addresses it holds. Those are compiled anew in each process."""

    def __init__(self, scenario: Scenario, control: ControlLaw) -> None:
        numbers, rows, loops, parameters = Numbers(), [], scenario.loops, 0
        self._true = scenario.needs_true_plants
        for loop, kind in zip(loops, scenario.kinds, strict=True):
            rows.append(numbers.pack(kind, _linear, loop))
            if self._true:
                rows[-1] = rows[-1] | numbers.pack(kind, _true, loop) | {"parameter_at": parameters}
                parameters += rows[-1]["parameters"]
        keys = list(zip(scenario.kinds, control.tables, strict=True))
        worst = {(kind, gains): _worst_cost(loops[kind], gains) for kind, gains in set(keys)}
        self.plants = Plants(
            as_records(rows, PLANT), numbers.joined(), float(sum(worst[key] for key in keys))
        )
        self._states, self._parameters = sum(loop.model.states for loop in loops), parameters
        self._width = max(int(self.plants.loops["outputs"].max()), *(max(x.model.B.shape) for x in loops))
        self._dynamics = [loop.dynamics for loop in loops]
        self._compile()

    def new_worlds(self, size: int) -> tuple[World, TruePlants | None]:
        def streams() -> np.ndarray:
            return np.zeros((size, loops, STREAMS), np.uint64)

        loops, x = len(self.plants.loops), np.zeros((size, self._states))
        world = World(np.zeros((size, 1), np.uint64), streams(), x, np.zeros((size, loops), CONDITION))
        if not self._true:
            return world, None
        buffers = np.zeros((size, len(Buffers._fields), self._width))
        return world, TruePlants(
            streams(), np.zeros((size, self._parameters)), x.copy(), buffers, self._width
        )

    def report_failures(self) -> None:
        """Pass on what a function that runs in Python has raised inside the kernel."""
        for failures in self._failures:
            while failures:
                if not isinstance(error := failures.pop(), Exception):
                    raise error
                warnings.warn(
                    f"a plant's function raised {error!r}. Its episode ends as diverged.", stacklevel=2
                )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_functions": None, "_failures": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._compile()

    def _compile(self) -> None:
        self._functions = {each: compiled(each) for each in dict.fromkeys(self._dynamics) if each}
        self.plants.loops["function"] = [
            self._functions[each].address if each else 0 for each in self._dynamics
        ]
        self._failures = [each.failures for each in self._functions.values() if each.failures is not None]


def _worst_cost(loop: Loop, gains: GainTable) -> float:
    """x'Mx <= sum |M_ij| limit^2, so no slot within the limit costs more than this."""
    weight = np.abs(loop.Q).sum() + np.abs(gains.L.mT @ loop.R @ gains.L).sum(axis=(1, 2)).max()
    return float(weight * loop.limit**2 + loop.alpha + (loop.trip.cost if loop.trip else 0.0))


def _linear(loop: Loop) -> dict[str, Any]:
    return {
        "initial_state": np.zeros(loop.states) if loop.initial_state is None else loop.initial_state,
        "initial_deviation": math.sqrt(loop.initial_variance or 0.0),
        "disturbances": loop.E.shape[1] if loop.noise_variance or loop.impulse_probability else 0,
        "E": np.vstack([loop.E, np.zeros((loop.model.states - loop.states, loop.E.shape[1]))]).T,
        "noise_deviation": math.sqrt(loop.noise_variance),
        "impulse_deviation": math.sqrt(loop.noise_variance + loop.impulse_variance),
        "impulse_probability": loop.impulse_probability,
        "impulse_variance": loop.impulse_variance,
        "limit": loop.limit,
        "lossy": loop.link.rate > 0,
        "bad_share": loop.link.bad_share,
        **vars(loop.link),
    }


def _true(loop: Loop) -> dict[str, Any]:
    dynamics, gusts, shares = loop.dynamics, loop.gusts, loop.uncertainty or {}
    nominal = {"gain": 1.0} | dict(dynamics.parameters if dynamics else ())
    row: dict[str, Any] = {
        "B": loop.B,
        "trip_limits": np.array(loop.trip.limits) if loop.trip else np.full(loop.states, np.inf),
        "trip_cost": loop.trip.cost if loop.trip else 0.0,
        "point": np.array(dynamics.point if dynamics else ()),
        "parameters": len(nominal),
        "nominal": np.array(list(nominal.values())),
        "uncertainty": np.array([shares.get(name, 0.0) for name in nominal]),
    }
    row["calm_level"], row["rough_level"] = gusts.levels if gusts else (1.0, 1.0)
    if gusts:
        row |= {"to_rough": gusts.to_rough, "to_calm": gusts.to_calm, "rough_share": gusts.rough_share}
    if dynamics and dynamics.substeps:
        row |= {"substeps": dynamics.substeps, "step_seconds": dynamics.seconds / dynamics.substeps}
    if loop.C is not None and loop.measurement_variance is not None:
        values, vectors = np.linalg.eigh(loop.measurement_variance)
        # The symmetric root is the same on any machine.
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        row |= {"C": loop.C, "J": loop.model.J, "V": root, "outputs": len(loop.C)}
    return row
