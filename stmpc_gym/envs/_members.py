"""One sub-environment of the native vector environment, for code that asks for its attributes."""

from dataclasses import replace
from typing import Any, Self

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, FloatArray
from stmpc_gym.envs._setup import ARGUMENTS
from stmpc_gym.simulation import Batch

_SHARED = ("scenario", "control", "shield", "layout", "version", "action", "metadata", "render_mode")
_OF_THE_VECTOR = ("num_envs", "vectorization_mode", "autoreset_mode")


class FixedAttributeError(InputError, AttributeError):
    """An attribute cannot be set."""


class Member:
    def __init__(self, vector: Any, batch: Batch, notes: dict[str, dict[int, Any]], index: int) -> None:
        self._vector, self._batch, self._notes, self._index = vector, batch, notes, index
        self.observation_space = vector.single_observation_space
        self.action_space = vector.single_action_space
        vars(self).update({name: getattr(vector, name) for name in _SHARED})

    @property
    def spec(self) -> Any:
        spec = self._vector.spec
        return spec and replace(
            spec, kwargs={k: v for k, v in spec.kwargs.items() if k not in _OF_THE_VECTOR}
        )

    @property
    def unwrapped(self) -> Self:
        return self

    def action_masks(self) -> BoolArray:
        return self._batch.masks()[self._index]

    def true_states(self) -> list[FloatArray]:
        return self._batch.true_states(self._index)

    def render(self) -> None:
        """There is no render mode."""

    def has_wrapper_attr(self, name: str) -> bool:
        return hasattr(self, name) or self._index in self._notes.get(name, {})

    def get_wrapper_attr(self, name: str) -> Any:
        if not self.has_wrapper_attr(name):
            raise AttributeError(f"the native vector environment's sub-environments have no {name}.")
        return getattr(self, name) if hasattr(self, name) else self._notes[name][self._index]

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if name in ARGUMENTS or hasattr(self, name) or hasattr(self._vector.scenario, name):
            raise FixedAttributeError(f"{name} is fixed when the environment is made. Make a new one.")
        if allowed := force or self.has_wrapper_attr(name):
            self._notes.setdefault(name, {})[self._index] = value
        return allowed
