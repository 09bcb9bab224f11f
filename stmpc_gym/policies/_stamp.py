"""Keeping a policy from being stepped under other gains than its own.

The actions that `predict` returns are ordinary integers that remember the policy's gains. An environment
whose gains the user has not named refuses those of another law.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import IntArray
from stmpc_gym.design import ControlLaw


class Stamp(NamedTuple):
    """Stands for a control law. It is small enough to be sent to a worker with every action."""

    name: str
    sizes: tuple[float, ...]  # of each loop's gains; empty if the law supplies its own inputs


class StampedActions(np.ndarray):
    """Parts and copies keep the stamp, and the results of arithmetic are plain arrays."""

    stamp: Stamp | None

    def __array_finalize__(self, source: Any) -> None:
        self.stamp = getattr(source, "stamp", None)

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False, /) -> Any:
        return np.asarray(result)[()] if return_scalar else np.asarray(result)

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        return _stamped_action(part, self.stamp) if isinstance(part, np.integer) else part

    def __reduce__(self) -> Any:
        return _stamped_actions, (np.asarray(self), self.stamp)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class StampedAction(np.int64):
    """One entry of `StampedActions`, as a vector environment hands it to each of its members."""

    stamp: Stamp | None = None

    def __reduce__(self) -> Any:
        return _stamped_action, (int(self), self.stamp)

    def __repr__(self) -> str:
        return repr(np.int64(self))


def stamped(actions: IntArray, law: ControlLaw) -> IntArray:
    return _stamped_actions(actions, Stamp(law.name, ()) if law.inputs else _stamp_of(law))


def _stamped_actions(actions: Any, stamp: Stamp | None) -> StampedActions:
    result = actions.view(StampedActions)
    result.stamp = stamp
    return result


def _stamped_action(action: Any, stamp: Stamp | None) -> StampedAction:
    result = StampedAction(action)
    result.stamp = stamp
    return result


@lru_cache(maxsize=32)
def _stamp_of(law: ControlLaw) -> Stamp:
    return Stamp(law.name, tuple(float(np.abs(table.L).sum()) for table in law.tables))


class GainsCheck:
    """Refuses actions that were chosen for other gains than `law`. The `advice` says what to write."""

    def __init__(self, law: ControlLaw, advice: str) -> None:
        self._own = _stamp_of(law)
        self._accepted = self._own
        self._advice = advice

    def __call__(self, actions: Any) -> None:
        if isinstance(actions, list) and actions:  # one action per environment
            actions = actions[0]
        stamp = getattr(actions, "stamp", None)
        if stamp is None or stamp == self._accepted:
            return
        is_alike = len(stamp.sizes) == len(self._own.sizes)
        if not (is_alike and np.allclose(stamp.sizes, self._own.sizes, rtol=1e-6, atol=0)):
            raise InputError(
                f'this action is from a policy with the gains "{stamp.name}", but would be applied under '
                f'other gains, "{self._own.name}". {self._advice}'
            )
        self._accepted = stamp
