"""A nonlinear plant: its function, its equilibrium, and its linearisation there."""

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, counted, one_of
from stmpc_gym._support.types import FloatArray
from stmpc_gym.scenario._mechanics import MECHANICS
from stmpc_gym.scenario._model import zero_order_hold

_MOST_SUBSTEPS = 100_000
_TURN = threading.RLock()  # a user's object may keep state between setting and reading it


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
    seconds: float = 0.0  # of a slot, once a scenario has set it
    substeps: int = 0  # per slot that suit its fastest mode at the equilibrium; 0 for a discrete function
    jacobian: tuple[tuple[float, ...], ...] = field(default=(), compare=False, repr=False)  # a user's: [A B]
    probes: bytes = field(default=b"", compare=False, repr=False)  # what `probed` gave when its loop was made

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

    def __call__(self, point: FloatArray) -> FloatArray:
        """The function at states followed by inputs, checked."""
        where = f"{self.name}({listed(point[: self.states])}, {listed(point[self.states :])})"
        try:
            result = self.evaluate(point)
        except InputError:
            raise
        except Exception as error:
            hint = " x and u are arrays, so a single input is u[0]." if isinstance(error, TypeError) else ""
            raise InputError(f"{where} fails: {type(error).__name__}: {error}.{hint}") from error
        if not np.isfinite(result).all():
            raise InputError(f"{where} gives NaN or infinity, at or near the equilibrium.")
        return result

    def evaluate(self, point: FloatArray) -> FloatArray:
        """The function's value as a new array. It raises whatever the function does."""
        x, u, result = point[: self.states].copy(), point[self.states :].copy(), np.zeros(self.states)
        if not self.token:
            self.function(x, u, [value for _, value in self.parameters], result)
            return result
        with _TURN:
            returned = self.function(x, u)
            try:
                result = np.array(returned, dtype=float)
            except ValueError:  # an entry is an array of one number, as where u stands for u[0]
                result = np.hstack(list(map(np.ravel, returned)), dtype=float)
        if result.size != self.states or result.size != max(result.shape, default=1):
            raise InputError(
                f"{self.name} returns shape {result.shape}, but must return one number for each of "
                f"{counted(self.states, 'state')}."
            )
        return result.ravel()

    def or_nan(self, point: FloatArray) -> FloatArray:
        try:
            with np.errstate(all="ignore"):
                return self.evaluate(point)
        except Exception:
            return np.full(self.states, np.nan)

    def probe_points(self) -> FloatArray:
        """Points around the equilibrium, near and far, that are off it in every entry."""
        sizes, signs = np.abs(self.point), np.cos(2.4 * np.arange(len(self.point)) + 0.5)
        return self.point + np.outer([1e-4, -0.03, 0.3, -1, 30], np.where(sizes > 1e-12, sizes, 1.0) * signs)

    def probed(self) -> FloatArray:
        return np.array(list(map(self.or_nan, self.probe_points())))

    def require_unchanged(self) -> None:
        """Refuse a user's function that is no longer the one that the gains were designed for."""
        before = np.frombuffer(self.probes).reshape(-1, self.states)
        if before.size and not np.allclose(self.probed(), before, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"{self.name} no longer gives what it gave when its loop was made. Has a variable or a "
                "parameter that it uses changed since? Make the loop anew, or bind that variable, as in "
                "lambda x, u, length=length: ..."
            )

    def linearised(self) -> tuple[FloatArray, FloatArray]:
        """A and B at the equilibrium.

        The library's plants are smooth and well scaled, so one step suits them.
        """
        if self.jacobian:
            jacobian = np.array(self.jacobian)
        else:
            at, sizes = np.array(self.point), np.abs(self.point)
            steps = 2.0 ** np.floor(np.log2(np.where(sizes > 1e-9, sizes, 0.1) * 1e-4))
            rises = [
                8 * (self(at + h) - self(at - h)) - (self(at + 2 * h) - self(at - 2 * h))
                for h in np.diag(steps)
            ]
            jacobian = np.array(rises).T / (12 * steps) + 0.0
        return jacobian[:, : self.states].copy(), jacobian[:, self.states :].copy()

    def design_model(self, continuous: bool | None) -> tuple[FloatArray, FloatArray]:
        """A and B of a loop with this plant, which is `continuous` until a scenario has discretised it."""
        A, B = self.linearised()
        return (A, B) if continuous or not self.seconds else zero_order_hold(A, B, self.seconds)

    def has_model(self, A: FloatArray, B: FloatArray, continuous: bool | None) -> bool:
        own = np.hstack(self.design_model(continuous))
        given = np.hstack([A, B])
        return np.allclose(given, own, rtol=1e-6, atol=1e-9 * np.abs(own).max())

    def require_model(self, A: FloatArray, B: FloatArray, continuous: bool | None) -> None:
        """Refuse other matrices. The world runs the function, and would ignore them."""
        if self.has_model(A, B, continuous):
            return
        raise InputError(
            f"A and B are the linearisation of {self.name}, so replacing them would not change the plant. "
            "For another plant, replace a library plant's parameters, or give Loop.from_function another "
            "function, such as lambda x, u: f(x, -u). For a linear one, add dynamics=None, function=None."
        )

    def with_parameters(self, given: Mapping[str, float], uncertainty: Mapping[str, float] | None) -> Self:
        """Make the same library plant, with some of its parameters replaced."""
        other = self.of_library(self.name, dict(self.parameters) | dict(given))
        return other.over(self.seconds, uncertainty) if self.seconds else other

    def over(self, seconds: float, uncertainty: Mapping[str, float] | None) -> Self:
        """For slots of this length. A user's function starts from these substeps, and adapts them."""
        widest = max((uncertainty or {}).values(), default=0.0)
        fastest = float(np.abs(np.linalg.eigvals(self.linearised()[0])).max()) * seconds / (1 - widest)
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


def listed(vector: Any) -> str:
    return f"[{', '.join(f'{entry:.7g}' for entry in vector[:8])}{', ...' * (len(vector) > 8)}]"
