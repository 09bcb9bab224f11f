"""Packing a scenario's plants for the kernel."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._kernel.memory import Numbers, Owner, Table, array, as_records, integer, real, record_type
from stmpc_gym._kernel.world.functions import compiled
from stmpc_gym._kernel.world.integration import MOST_STEPS, STAGES, TOO_MANY_STEPS
from stmpc_gym._kernel.world.structures import (
    CONDITION,
    SIZES,
    STREAMS,
    Actuators,
    Buffers,
    Plants,
    Targets,
    TruePlants,
    World,
)
from stmpc_gym._support.errors import warn
from stmpc_gym._support.types import FloatArray
from stmpc_gym.design import ControlLaw, GainTable, state_limits, typical_sizes
from stmpc_gym.scenario import Loop, Scenario, derived, largest_steady_state


class _Source(NamedTuple):
    scenario: Scenario
    kind: int
    loop: Loop
    limits: FloatArray
    parameters_before: int

    @property
    def nominal(self) -> dict[str, float]:
        """The input's gain, then the function's parameters."""
        return {"gain": 1.0} | dict(self.loop.dynamics.parameters if self.loop.dynamics else ())

    @property
    def adaptive(self) -> bool:
        return bool((dynamics := self.loop.dynamics) and dynamics.substeps and dynamics.token)


def _initial_sizes(s: _Source) -> FloatArray:
    if s.loop.initial_range is not None:
        return s.loop.initial_range
    return np.full(
        s.loop.states, np.sqrt(0.0 if s.loop.initial_variance is None else s.loop.initial_variance)
    )


def _deviations(loop: Loop, impulse: float | FloatArray) -> FloatArray:
    return np.full(loop.E.shape[1], np.sqrt(loop.noise_variance + impulse))


def _sensor_root(s: _Source) -> FloatArray | None:
    """The symmetric root is the same on any machine."""
    if s.loop.measurement_variance is None:
        return None
    values, vectors = np.linalg.eigh(s.loop.measurement_variance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _trip_bounds(s: _Source) -> FloatArray:
    return s.loop.trip.bounds if s.loop.trip else np.outer([-1, 1], np.full(s.loop.states, np.inf))


def _steps(s: _Source) -> FloatArray | None:
    return np.array(s.loop.setpoint.steps, dtype=float) if s.loop.setpoint and s.loop.setpoint.steps else None


def _step_deviations(s: _Source) -> FloatArray | None:
    return np.sqrt(s.loop.setpoint.variance) if s.loop.setpoint and s.loop.setpoint.variance else None


def _error_sizes(s: _Source) -> FloatArray | None:
    return np.maximum(1e-2 * typical_sizes(s.scenario, s.kind), 1e-18) if s.adaptive else None


# The arrays lie in Plants.numbers. The plant has n states and m inputs.
_LINEAR = Table(
    initial_state=array(
        lambda s: np.zeros(s.loop.states) if s.loop.initial_state is None else s.loop.initial_state
    ),
    initial_sizes=array(_initial_sizes),  # (n,) the standard deviations, or the ranges if `initial_uniform`
    initial_uniform=integer(lambda s: s.loop.initial_range is not None),
    disturbances=integer(
        lambda s: s.loop.E.shape[1] if np.any(s.loop.noise_variance) or s.loop.impulse_probability else 0
    ),
    # (disturbances, the design model's states)
    E=array(lambda s: np.pad(s.loop.E.T, ((0, 0), (0, s.loop.model.states - s.loop.states)))),
    noise_deviations=array(lambda s: _deviations(s.loop, 0.0)),  # (disturbances,)
    impulse_deviations=array(lambda s: _deviations(s.loop, s.loop.impulse_variance)),  # with the noise
    impulse_variances=array(lambda s: np.full(s.loop.E.shape[1], s.loop.impulse_variance)),
    lossy=integer(lambda s: s.loop.link.rate > 0),
    limits=array("limits"),  # (n,) of divergence
    impulse_probability=real("loop.impulse_probability"),
    **{name: real(f"loop.link.{name}") for name in ("bad_share", "to_bad", "to_good", "in_good", "in_bad")},
)
_TRUE = Table(
    B=array("loop.B"),  # (n, m), without the delay
    trip_bounds=array(_trip_bounds),  # (2, n) the lowest and the highest
    trip_cost=real("loop.trip.cost"),
    command_loss=real("loop.command_loss"),
    outputs=integer(lambda s: 0 if s.loop.C is None else len(s.loop.C)),
    C=array("loop.C"),  # (outputs, n)
    J=array("loop.model.J"),  # (n, outputs) the filter's gain
    V=array(_sensor_root),  # (outputs, outputs) of the measurement's covariance
    point=array(lambda s: np.array(s.loop.dynamics.point if s.loop.dynamics else ())),  # (n + m,) equilibrium
    substeps=integer("loop.dynamics.substeps"),  # 0 for a discrete function
    seconds=real("loop.dynamics.seconds"),  # of a slot
    adaptive=integer("adaptive"),  # whether its steps have error control
    sizes=array(_error_sizes),  # (n,) below which a state's error counts as if it were this large
    parameters=integer(lambda s: len(s.nominal)),
    nominal=array(lambda s: np.array(list(s.nominal.values()))),  # (parameters,)
    uncertainty=array(lambda s: np.array([(s.loop.uncertainty or {}).get(name, 0.0) for name in s.nominal])),
    **{name: real(f"loop.gusts.{name}") for name in ("rough_share", "to_rough", "to_calm")},
    calm_level=real(lambda s: s.loop.gusts.levels[0] if s.loop.gusts else 1.0),
    rough_level=real(lambda s: s.loop.gusts.levels[1] if s.loop.gusts else 1.0),
    steps=array(_steps),  # (step_count, 1 + p) each a slot, and the setpoint from there on
    step_count=integer(lambda s: s.loop.setpoint and len(s.loop.setpoint.steps or ())),
    step_probability=real("loop.setpoint.probability"),
    step_deviations=array(_step_deviations),  # (p,) of a setpoint that is drawn
)
_OWN = Table(  # what differs between the copies of a loop, or between processes
    parameter_at=integer("parameters_before"),  # where its entries start among all plants' parameters
    function=integer(lambda _: 0),  # the address of a nonlinear plant's, which `PackedPlants` fills in
)
PLANT = record_type(_LINEAR, _TRUE, _OWN)


class PackedPlants(Owner):
    """`plants`, with the functions whose addresses it holds. Those are compiled anew in each process."""

    def __init__(self, scenario: Scenario, control: ControlLaw, believed: Scenario | None = None) -> None:
        self._true = scenario.needs_true_plants or believed is not None
        self._loops = len(scenario.loops)
        self._targets = len(Targets._fields) if scenario.uses("setpoint") else 0
        loops = scenario.loops + (believed.loops if believed else ())
        records, numbers, worst_cost = _packed(scenario) if believed is None else _pack(scenario, believed)
        worst = float(sum(map(worst_cost, scenario.kinds, control.tables)))
        self.plants = Plants(records.copy(), numbers, worst)
        self._states = sum(loop.model.states for loop in scenario.loops)
        self._inputs = sum(loop.inputs for loop in scenario.loops)
        self._parameters = int(records["parameters"].sum())
        self._width = max(int(self.plants.loops["outputs"].max()), *(max(x.model.B.shape) for x in loops))
        self._width *= STAGES if self.plants.loops["adaptive"].any() else 1
        self._dynamics = [loop.dynamics for loop in loops]
        self._compile()

    def new_worlds(self, size: int) -> tuple[World, TruePlants | None]:
        def streams() -> np.ndarray:
            return np.zeros((size, loops, STREAMS), np.uint64)

        loops, x = self._loops, np.zeros((size, self._states))
        world = World(
            np.zeros((size, 1), np.uint64),
            streams(),
            x,
            np.zeros((*x.shape, SIZES)),
            np.zeros((size, loops), CONDITION),
        )
        if not self._true:
            return world, None
        buffers = np.zeros((size, len(Buffers._fields), self._width))
        parameters = np.zeros((size, self._parameters))
        actuators = np.zeros((size, len(Actuators._fields), self._states + self._inputs))
        setpoint_streams = np.zeros((size, loops), np.uint64)
        targets = np.zeros((size, self._targets, self._states + self._inputs))
        return world, TruePlants(
            streams(), parameters, x.copy(), actuators, setpoint_streams, targets, buffers, self._width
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


_Packed = tuple[np.ndarray, FloatArray, Callable[[int, GainTable], float]]


@derived(by_horizon=False)
def _packed(scenario: Scenario) -> _Packed:
    return _pack(scenario, None)


def _pack(scenario: Scenario, believed: Scenario | None) -> _Packed:
    """The loops' records, their numbers, and the most that a slot can cost a kind of loop under its gains."""
    numbers, rows, parameters = Numbers(), [], 0
    limits = {kind: state_limits(scenario, kind) for kind in dict.fromkeys(scenario.kinds)}
    for loop, kind in zip(scenario.loops, scenario.kinds, strict=True):
        source = _Source(scenario, kind, loop, limits[kind], parameters)
        rows.append(numbers.pack(kind, _LINEAR, source))
        if scenario.needs_true_plants or believed:
            rows[-1] = rows[-1] | numbers.pack(kind, _TRUE, source) | _OWN(source)
            parameters += rows[-1]["parameters"]
    if believed:  # for its filters, and the functions that it predicts angles with
        for loop, kind in zip(believed.loops, believed.kinds, strict=True):
            source = _Source(believed, kind, loop, np.empty(0), 0)
            rows.append(numbers.pack(("believed", kind), _TRUE, source))

    @lru_cache(maxsize=2 * len(limits) + 16)
    def worst_cost(kind: int, gains: GainTable) -> float:
        return _worst_cost(scenario.loops[kind], gains, limits[kind])

    return as_records(rows, PLANT), numbers.joined(), worst_cost


def _worst_cost(loop: Loop, gains: GainTable, limits: FloatArray) -> float:
    """x'Mx <= sum |M_ij| limit_i limit_j, so no slot within the limits costs more than this."""
    limits = limits + largest_steady_state(loop)
    shares = np.outer(limits / limits.max(), limits / limits.max())
    of_inputs = (np.abs(gains.L.mT @ loop.R @ gains.L) * shares).sum(axis=(1, 2)).max()
    weight = (np.abs(loop.Q) * shares[: loop.states, : loop.states]).sum() + of_inputs
    return float(weight * limits.max() ** 2 + loop.alpha + (loop.trip.cost if loop.trip else 0.0))
