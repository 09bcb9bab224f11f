"""Control laws: a table of feedback gains per loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stmpc_gym._errors import InputError, counted, shown
from stmpc_gym._types import FloatArray, IntArray
from stmpc_gym.scenario import Scenario


@dataclass(frozen=True, eq=False)
class GainTable:
    """One loop's gain and cost-to-go for each wait, given that it is sampled every `period` slots after."""

    waits: IntArray  # (waits,) ascending, in slots
    L: FloatArray  # (waits, inputs, states); u = -L x
    P: FloatArray  # (waits, states, states); cost-to-go x' P x
    period: int  # the terminal period

    def __post_init__(self) -> None:
        for name, dtype in (("waits", np.int64), ("L", np.float64), ("P", np.float64)):
            frozen = np.array(getattr(self, name), dtype=dtype)  # tables are cached and shared
            frozen.flags.writeable = False
            object.__setattr__(self, name, frozen)

    def _at(self, wait: int) -> tuple[FloatArray, FloatArray]:
        index = self.waits.tolist().index(wait)
        return self.L[index], self.P[index]


@dataclass(frozen=True, eq=False)
class ControlLaw:
    """A gain table per loop, and the name under which reports show it."""

    name: str
    tables: Sequence[GainTable]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def _check_fit(self, scenario: Scenario) -> None:
        problem = f"the control law {shown(self.name)} does not fit this scenario"
        if len(self.tables) != len(scenario.loops):
            raise InputError(
                f"{problem}: it has {counted(len(self.tables), 'table')} for "
                f"{counted(len(scenario.loops), 'loop')}."
            )
        for loop, waits, table in zip(scenario.loops, scenario.wait_sets, self.tables, strict=True):
            shape = (len(waits), loop.inputs, loop.states)
            if table.waits.tolist() != list(waits) or table.L.shape != shape:
                raise InputError(
                    f'{problem}: loop "{loop.name}" needs L of shape {shape} for the waits '
                    f"{shown(list(waits))}, "
                    f"but has {table.L.shape} for {shown(table.waits.tolist())}."
                )
            if not np.abs(table.L).max() < 1e30:
                raise InputError(f'{problem}: loop "{loop.name}": L holds NaN or an entry beyond 1e30.')
