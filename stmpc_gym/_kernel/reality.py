"""Packing for the kernel what a scenario has beyond linear plants that are sampled exactly."""

import warnings
from typing import Any

import numpy as np

from stmpc_gym._kernel.functions import compiled
from stmpc_gym._kernel.owner import Owner
from stmpc_gym._kernel.tables import Numbers, as_records
from stmpc_gym._kernel.world import BUFFERS, HIDDEN, REAL, STREAMS, World
from stmpc_gym._support.types import FloatArray
from stmpc_gym.scenario import Loop, Scenario


def is_needed(scenario: Scenario) -> bool:
    return bool(scenario.departures) or any(loop.C is not None or loop.delay for loop in scenario.loops)


class Reality(Owner):
    def __init__(self, scenario: Scenario) -> None:
        numbers, rows, loops = Numbers(), [], scenario.loops
        kinds = {
            k: _packed(loops[k], scenario.wait_sets[k][-1] * bool(scenario.departures), numbers)
            for k in dict.fromkeys(scenario.kinds)
        }
        self._values = sum(loop.model.states for loop in loops)
        for kind in scenario.kinds:
            rows.append(kinds[kind] | {"parameter_at": self._values})
            self._values += rows[-1]["parameters"]
        self._width = max(
            max(loop.model.states, loop.inputs, row["outputs"]) for loop, row in zip(loops, rows, strict=True)
        )
        self._loops = as_records(rows, REAL)
        self._numbers = numbers.joined()
        self._dynamics = [loop.dynamics for loop in loops]
        self._compile()

    def new_world(self, size: int) -> World:
        loops = len(self._loops)
        hidden, streams = np.zeros((size, loops), HIDDEN), np.zeros((size, STREAMS * loops), np.uint64)
        values, buffers = np.zeros((size, self._values)), np.zeros((size, BUFFERS, self._width))
        return World(
            self._loops, self._numbers, self._addresses, hidden, streams, values, buffers, self._width
        )

    def in_this_process(self, world: World) -> World:
        return world._replace(functions=self._addresses)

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
        return {
            key: value
            for key, value in super().__getstate__().items()
            if key not in ("_functions", "_failures")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._compile()

    def _compile(self) -> None:
        self._functions = {
            dynamics: compiled(dynamics) for dynamics in dict.fromkeys(self._dynamics) if dynamics
        }
        self._addresses = np.array(
            [self._functions[d].address if d else 0 for d in self._dynamics], dtype=np.int64
        )
        self._failures = [
            function.failures for function in self._functions.values() if function.failures is not None
        ]


def _packed(loop: Loop, longest_wait: int, numbers: Numbers) -> dict[str, Any]:
    dynamics, gusts, shares = loop.dynamics, loop.gusts, loop.uncertainty or {}
    nominal = {"gain": 1.0} | dict(dynamics.parameters if dynamics else ())
    oldest = longest_wait * (4 if loop.link.rate else 1)
    row = numbers.add(
        input_limit=np.full(loop.inputs, np.inf) if loop.input_limit is None else loop.input_limit,
        trip_limits=loop.trip.limits if loop.trip else np.full(loop.states, np.inf),
        plant_B=loop.B,
        point=dynamics.point if dynamics else (),
        nominal=list(nominal.values()),
        uncertainty=[shares.get(name, 0.0) for name in nominal],
        whitening=_whitening(loop, oldest),
    ) | {
        "oldest": oldest,
        "outputs": 0,
        "parameters": len(nominal),
        "trip_cost": loop.trip.cost if loop.trip else 0.0,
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
        row |= numbers.add(C=loop.C, J=loop.model.J, V=root) | {"outputs": len(loop.C)}
    return row


def _whitening(loop: Loop, oldest: int) -> FloatArray:
    """The pseudo-inverse of each age's covariance over its rank, so that a surprise is 1 on average."""
    model, covariances = loop.model, [np.zeros_like(loop.model.W)]
    for _ in range(oldest):
        last = covariances[-1]
        covariances.append(model.A @ last @ model.A.T + model.W if last.max() < 1e60 else last)
    W = np.array(covariances)
    variances = W.diagonal(axis1=1, axis2=2)
    sizes = np.sqrt(np.where(variances > 0, variances, np.inf))[..., None]
    values, vectors = np.linalg.eigh(W / sizes / sizes.mT)
    seen = values > 1e-6  # in the other directions, the design model expects next to nothing
    weights = seen / np.maximum(values, 1e-6) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    return (vectors * weights[:, None]) @ vectors.mT / sizes / sizes.mT
