"""A nonlinear plant: its function, its equilibrium, and its linearisation there."""

import math
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from stmpc_gym._formats.arrays import MAX_STATES, array
from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, counted, one_of, shown
from stmpc_gym._support.types import FloatArray
from stmpc_gym.scenario._mechanics import MECHANICS

_MOST_SUBSTEPS = 100_000


@dataclass(frozen=True)
class Dynamics:
    """What the world runs in place of A and B. States and inputs are absolute here, not counted from `point`.

    A library plant's function is f(x, u, parameters, out). A user's is f(x, u), and has a `token`.
    """

    name: str
    function: Callable[..., Any] = field(compare=False, repr=False)
    point: tuple[float, ...]  # the equilibrium: states, then inputs
    states: int
    continuous: bool = True
    parameters: tuple[tuple[str, float], ...] = ()
    token: str = ""  # tells users' functions apart, also across processes
    probe: tuple[float, ...] = field(default=(), compare=False, repr=False)  # its first value at `beside`
    seconds: float = 0.0  # of a slot, once a scenario has set it
    substeps: int = 0  # of Runge-Kutta per slot; 0 for a discrete function

    @classmethod
    def of_library(cls, name: str, given: Mapping[str, float]) -> Self:
        mechanics = MECHANICS[name]
        for key, value in given.items():
            one_of(f"parameter of {name}", key, mechanics.parameters)
            if values.positive(f"parameters.{key}", value) >= 1 and key.startswith("valve"):
                raise InputError(f"parameters.{key} is {value:g}, but a valve's share must be below 1.")
        parameters = {key: float(given.get(key, usual)) for key, usual in mechanics.parameters.items()}
        x, u = mechanics.equilibrium(list(parameters.values()))
        return cls(name, mechanics.function, (*x, *u), len(x), parameters=tuple(parameters.items()))

    @classmethod
    def of_function(cls, function: Any, states: int, inputs: int, continuous: bool, equilibrium: Any) -> Self:
        if not callable(function):
            raise InputError(f"the function is {shown(function)}, which cannot be called.")
        states = values.integer("states", states, 1, MAX_STATES)
        inputs = values.integer("inputs", inputs, 1, MAX_STATES)
        name = getattr(function, "__name__", type(function).__name__)
        point = _point(equilibrium, states, inputs)
        dynamics = cls(
            name, function, point, states, values.flag("continuous", continuous), token=uuid.uuid4().hex
        )
        at = np.array(point)
        residual = dynamics(at) - (0 if dynamics.continuous else at[:states])
        if (np.abs(residual) > np.abs(np.hstack(dynamics.linearised())) @ (1e-6 * np.abs(at) + 1e-9)).any():
            raise InputError(
                f"x = {_listed(at[:states])}, u = {_listed(at[states:])} is no equilibrium: the residual is "
                f"{_listed(residual)}. Give one, as equilibrium=(x, u)."
            )
        return replace(dynamics, probe=tuple(dynamics(dynamics.beside).tolist()))

    @property
    def beside(self) -> FloatArray:
        """A point close to the equilibrium, off it in every entry."""
        return np.array(self.point) + self._steps() * np.cos(np.arange(len(self.point)))

    def __call__(self, point: FloatArray) -> FloatArray:
        """The function at states followed by inputs, checked."""
        x, u, result = point[: self.states].copy(), point[self.states :].copy(), np.zeros(self.states)
        try:
            if self.token:
                result = np.asarray(self.function(x, u), dtype=float)
            else:
                self.function(x, u, [value for _, value in self.parameters], result)
        except Exception as error:
            raise InputError(
                f"{self.name}({_listed(x)}, {_listed(u)}) fails: {type(error).__name__}: {error}"
            ) from error
        if result.size != self.states or result.size != max(result.shape, default=1):
            raise InputError(
                f"{self.name} returns shape {result.shape}, but must return one number for each of "
                f"{counted(self.states, 'state')}."
            )
        if not np.isfinite(result).all():
            raise InputError(
                f"{self.name}({_listed(x)}, {_listed(u)}) gives NaN or infinity, at or near the equilibrium."
            )
        return result.ravel()

    def linearised(self) -> tuple[FloatArray, FloatArray]:
        """A and B at the equilibrium, by central differences of the fourth order."""
        at, steps = np.array(self.point), self._steps()
        columns = [
            8 * (self(at + h) - self(at - h)) - (self(at + 2 * h) - self(at - 2 * h)) for h in np.diag(steps)
        ]
        jacobian = np.array(columns).T / (12 * steps) + 0.0
        return jacobian[:, : self.states].copy(), jacobian[:, self.states :].copy()

    def over(self, seconds: float, uncertainty: float) -> Self:
        """With enough substeps for the fastest mode.

        A user's function may be faster away from the equilibrium.
        """
        fastest = float(np.abs(np.linalg.eigvals(self.linearised()[0])).max()) * seconds / (1 - uncertainty)
        substeps = max(4, math.ceil(fastest / 0.1)) if self.token else max(1, math.ceil(fastest / 0.2))
        if substeps > _MOST_SUBSTEPS:
            raise InputError(
                f"its fastest mode needs over {_MOST_SUBSTEPS:,} integration steps per slot. Leave "
                "that mode out."
            )
        return replace(self, seconds=seconds, substeps=substeps)

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # which, unlike pickle, takes a lambda

        return vars(self) | {"function": cloudpickle.dumps(self.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        import cloudpickle

        vars(self).update(state, function=cloudpickle.loads(state["function"]))

    def _steps(self) -> FloatArray:
        """Powers of two, so that a linear term is differenced exactly."""
        sizes = np.abs(self.point)
        return 2.0 ** np.floor(np.log2(np.where(sizes > 1e-9, sizes, 0.1) * 1e-4))


def _point(given: Any, states: int, inputs: int) -> tuple[float, ...]:
    """From a state, a pair of a state and an input, or python-control's operating point."""
    if hasattr(given, "states") and hasattr(given, "inputs"):
        given = given.states, given.inputs
    is_pair = isinstance(given, list | tuple) and len(given) == 2 and (states == 1 or np.size(given[0]) > 1)
    parts = given if is_pair else (np.zeros(states) if given is None else given, np.zeros(inputs))
    x, u = (array("equilibrium", part).ravel().tolist() for part in parts)
    if (len(x), len(u)) != (states, inputs):
        raise InputError(
            f"equilibrium is {shown(given)}, but must be x or (x, u), with {counted(states, 'state')} "
            f"and {counted(inputs, 'input')}."
        )
    return (*x, *u)


def _listed(vector: FloatArray) -> str:
    return f"[{', '.join(f'{entry:.6g}' for entry in vector[:8])}{', ...' * (len(vector) > 8)}]"
