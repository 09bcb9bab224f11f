"""Packing a scenario's plants for the kernel."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from stmpc_gym._kernel.memory import Numbers, Owner, as_records
from stmpc_gym._kernel.world.functions import compiled
from stmpc_gym._kernel.world.integration import MOST_STEPS, STAGES, TOO_MANY_STEPS
from stmpc_gym._kernel.world.structures import CONDITION, PLANT, STREAMS, Buffers, Plants, TruePlants, World
from stmpc_gym._support.errors import warn
from stmpc_gym._support.types import FloatArray
from stmpc_gym.design import ControlLaw, GainTable, state_limits, typical_sizes
from stmpc_gym.scenario import Loop, Scenario


class PackedPlants(Owner):
    """`plants`, with the functions whose addresses it holds. Those are compiled anew in each process."""

    def __init__(self, scenario: Scenario, control: ControlLaw) -> None:
        loops, self._true = scenario.loops, scenario.needs_true_plants
        records, numbers, worst_cost = _packed(scenario)
        worst = float(sum(map(worst_cost, scenario.kinds, control.tables)))
        self.plants = Plants(records.copy(), numbers, worst)
        self._states, self._parameters = (
            sum(loop.model.states for loop in loops),
            int(records["parameters"].sum()),
        )
        self._width = max(int(self.plants.loops["outputs"].max()), *(max(x.model.B.shape) for x in loops))
        self._width *= STAGES if self.plants.loops["adaptive"].any() else 1
        self._dynamics = [loop.dynamics for loop in loops]
        self._compile()

    def new_worlds(self, size: int) -> tuple[World, TruePlants | None]:
        def streams() -> np.ndarray:
            return np.zeros((size, loops, STREAMS), np.uint64)

        loops, x = len(self.plants.loops), np.zeros((size, self._states))
        world = World(
            np.zeros((size, 1), np.uint64), streams(), x, x.copy(), np.zeros((size, loops), CONDITION)
        )
        if not self._true:
            return world, None
        buffers = np.zeros((size, len(Buffers._fields), self._width))
        return world, TruePlants(
            streams(), np.zeros((size, self._parameters)), x.copy(), buffers, self._width
        )

    def new_buffers(self) -> FloatArray:
        return np.zeros((len(Buffers._fields), self._width))

    def require_unchanged(self) -> None:
        """A function that runs in Python sees what has changed around it; a compiled one does not."""
        for dynamics, function in self._functions.items():
            if function.failures is not None:
                dynamics.require_unchanged()

    def report_failures(self, world: World) -> None:
        """Say why a user's function has ended an episode, and pass on a Ctrl-C that it has met."""
        raised = {dynamics: f.failures.pop() for dynamics, f in self._functions.items() if f.failures}
        for error in raised.values():
            if not isinstance(error, Exception):
                raise error
        failures = world.conditions["failure"]
        for index in np.flatnonzero(failures.any(axis=0)) if np.count_nonzero(failures) else ():
            dynamics = self._dynamics[index]
            cause = f"raised {raised[dynamics]!r}" if dynamics in raised else "gave NaN or infinity"
            if (failures[:, index] & TOO_MANY_STEPS).any():
                cause = (
                    f"is too stiff, or switches too often, to be integrated in {MOST_STEPS:,} steps per slot"
                )
            warn(f"the function {dynamics and dynamics.name} {cause}. Its episode ends as diverged.")
            failures[:, index] = 0

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_functions": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._compile()

    def _compile(self) -> None:
        self._functions = {each: compiled(each) for each in dict.fromkeys(self._dynamics) if each}
        self.plants.loops["function"] = [
            self._functions[each].address if each else 0 for each in self._dynamics
        ]
        self.can_fail = any(each.token for each in self._functions)


@lru_cache(maxsize=4)  # tuning packs one scenario many times
def _packed(scenario: Scenario) -> tuple[np.ndarray, FloatArray, Callable[[int, GainTable], float]]:
    """The loops' records, their numbers, and the most that a slot can cost a kind of loop under its gains."""
    numbers, rows, parameters = Numbers(), [], 0
    limits = {kind: state_limits(scenario, kind) for kind in dict.fromkeys(scenario.kinds)}
    for loop, kind in zip(scenario.loops, scenario.kinds, strict=True):
        rows.append(numbers.pack(kind, _linear, loop, limits[kind]))
        if scenario.needs_true_plants:
            rows[-1] = rows[-1] | numbers.pack(kind, _true, scenario, kind) | {"parameter_at": parameters}
            parameters += rows[-1]["parameters"]

    @lru_cache(maxsize=2 * len(limits) + 16)
    def worst_cost(kind: int, gains: GainTable) -> float:
        return _worst_cost(scenario.loops[kind], gains, limits[kind])

    return as_records(rows, PLANT), numbers.joined(), worst_cost


def _worst_cost(loop: Loop, gains: GainTable, limits: FloatArray) -> float:
    """x'Mx <= sum |M_ij| limit_i limit_j, so no slot within the limits costs more than this."""
    shares = np.outer(limits / limits.max(), limits / limits.max())
    of_inputs = (np.abs(gains.L.mT @ loop.R @ gains.L) * shares).sum(axis=(1, 2)).max()
    weight = (np.abs(loop.Q) * shares[: loop.states, : loop.states]).sum() + of_inputs
    return float(weight * limits.max() ** 2 + loop.alpha + (loop.trip.cost if loop.trip else 0.0))


def _linear(loop: Loop, limits: FloatArray) -> dict[str, Any]:
    return {
        "initial_state": np.zeros(loop.states) if loop.initial_state is None else loop.initial_state,
        "initial_uniform": loop.initial_range is not None,
        "initial_sizes": np.full(
            loop.states, np.sqrt(0.0 if loop.initial_variance is None else loop.initial_variance)
        )
        if loop.initial_range is None
        else loop.initial_range,
        "disturbances": loop.E.shape[1] if np.any(loop.noise_variance) or loop.impulse_probability else 0,
        "E": np.vstack([loop.E, np.zeros((loop.model.states - loop.states, loop.E.shape[1]))]).T,
        "noise_deviations": np.full(loop.E.shape[1], np.sqrt(loop.noise_variance)),
        "impulse_deviations": np.full(loop.E.shape[1], np.sqrt(loop.noise_variance + loop.impulse_variance)),
        "impulse_probability": loop.impulse_probability,
        "impulse_variance": loop.impulse_variance,
        "limits": limits,
        "lossy": loop.link.rate > 0,
        "bad_share": loop.link.bad_share,
        **vars(loop.link),
    }


def _true(scenario: Scenario, index: int) -> dict[str, Any]:
    loop = scenario.loops[index]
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
        row |= {"substeps": dynamics.substeps, "seconds": dynamics.seconds}
    if dynamics and dynamics.substeps and dynamics.token:
        row |= {"adaptive": True, "sizes": np.maximum(1e-2 * typical_sizes(scenario, index), 1e-18)}
    if loop.C is not None and loop.measurement_variance is not None:
        values, vectors = np.linalg.eigh(loop.measurement_variance)
        # The symmetric root is the same on any machine.
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        row |= {"C": loop.C, "J": loop.model.J, "V": root, "outputs": len(loop.C)}
    return row
