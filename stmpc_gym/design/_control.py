"""The tables that a controller looks up: gains, and scores to choose a wait by."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stmpc_gym._support.errors import InputError, counted, shown
from stmpc_gym._support.types import FloatArray, IntArray, Observation
from stmpc_gym.scenario import Scenario, misfit, observes_alike


@dataclass(frozen=True, eq=False)
class GainTable:
    """One loop's gain and cost-to-go for each wait.

    Attributes:
        waits: (waits,), ascending, in slots.
        L: (waits, inputs, states). The input for the k-th wait is u = -L[k] x.
        P: (waits, states, states). Its cost-to-go is x' P[k] x.
        period: The terminal period: after the wait, the loop is taken to be sampled every so many slots.
    """

    waits: IntArray
    L: FloatArray
    P: FloatArray
    period: int

    def __post_init__(self) -> None:
        for name, dtype in (("waits", np.int64), ("L", np.float64), ("P", np.float64)):
            frozen = np.array(getattr(self, name), dtype=dtype)  # tables are cached and shared
            frozen.flags.writeable = False
            object.__setattr__(self, name, frozen)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def at(self, wait: int) -> tuple[FloatArray, FloatArray]:
        """Look up one wait.

        Args:
            wait: In slots; one of `waits`.

        Returns:
            Its L and its P.
        """
        index = self.waits.tolist().index(wait)
        return self.L[index], self.P[index]


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """How a `Lookup` scores one loop's waits: offset_i + x' P_i x + staleness[age + i] - staleness[age].

    x is the loop's sample, or its prediction where the sample was lost; only then is the age above 0. An age
    beyond the table counts as its last: at most len(staleness) - 1 - the longest wait.

    Attributes:
        offset: (waits,).
        P: (waits, states, states).
        staleness: (ages + longest wait,), what the noise costs by the slots since a sample. None is all zero.
        first_offset: (waits,). It replaces the offset in the loop's first slot.
    """

    offset: FloatArray
    P: FloatArray
    staleness: FloatArray | None = None
    first_offset: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class ControlLaw:
    """The gains of all loops: what `control=` stands for.

    Attributes:
        name: Shown in reports.
        tables: One per loop.
        inputs: If it is given, it supplies every input in place of u = -L x, as `Policy.inputs` does.
        believed: The scenario that the controller was built for, where it runs on a variant of it. The
            predictions and the observation are then that scenario's.
    """

    name: str
    tables: Sequence[GainTable]
    inputs: Callable[[Observation, IntArray], Any] | None = None
    believed: Scenario | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @property
    def periods(self) -> tuple[int, ...]:
        """Each loop's terminal period."""
        return tuple(int(table.period) for table in self.tables)

    def to_dict(self) -> dict[str, Any]:
        """The law as dicts, lists and numbers, which `control=` takes too."""
        self.require_gains("a table of numbers")
        tables = [{key: np.asarray(value).tolist() for key, value in vars(t).items()} for t in self.tables]
        believed = {"believed": self.believed.to_dict()} if self.believed else {}
        return {"name": self.name, "tables": tables, **believed}

    @classmethod
    def from_dict(cls, law: dict[str, Any]) -> Self:
        """Read a law back.

        Args:
            law: What `to_dict` returned.

        Returns:
            The law.
        """
        try:
            tables = tuple(GainTable(**table) for table in law["tables"])
            believed = Scenario.load(law["believed"]) if "believed" in law else None
            return cls(str(law["name"]), tables, believed=believed)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"control is a dict, but not one from ControlLaw.to_dict ({error!r}).") from None

    def model_in(self, world: Scenario) -> Scenario:
        """Ask what the controller believes when it runs on a scenario.

        Args:
            world: That scenario.

        Returns:
            `believed` with the world's horizon, or else the world itself.
        """
        if self.believed is None:
            return world
        if reason := misfit(self.believed, world):
            raise InputError(f"the control law {shown(self.name)} does not fit this scenario: {reason}.")
        is_as_long = self.believed.horizon == world.horizon
        return self.believed if is_as_long else self.believed.override(horizon=world.horizon)

    def is_misled_in(self, world: Scenario) -> bool:
        """Ask whether it matters that the controller was built for another scenario.

        Args:
            world: The scenario that it runs on.

        Returns:
            Whether it predicts or observes otherwise than a controller that was built for the world.
        """
        return not observes_alike(self.model_in(world), world)

    def has_gains_of(self, other: "ControlLaw") -> bool:
        """Compare two laws, whatever their names.

        Args:
            other: The other law.

        Returns:
            Whether it gives the same inputs, up to rounding.
        """
        if self.inputs or other.inputs:
            return self.inputs == other.inputs
        return len(self.tables) == len(other.tables) and all(
            a.L.shape == b.L.shape and np.allclose(a.L, b.L, rtol=1e-6, atol=1e-9 * np.abs(b.L).max())
            for a, b in set(zip(self.tables, other.tables, strict=True))
        )

    def require_gains(self, what: str) -> None:
        """Raise `InputError` if this law supplies its own inputs.

        Args:
            what: For the message: the thing that holds only under u = -L x.
        """
        if self.inputs:
            raise InputError(f'{what} holds only for inputs u = -L x, but "{self.name}" supplies its own.')

    def check_fit(self, scenario: Scenario) -> None:
        """Raise `InputError` unless the tables are for this scenario's loops and waits.

        Args:
            scenario: The network.
        """
        problem = f"the control law {shown(self.name)} does not fit this scenario"
        if len(self.tables) != len(scenario.loops):
            raise InputError(
                f"{problem}: it has {counted(len(self.tables), 'table')} for "
                f"{counted(len(scenario.loops), 'loop')}."
            )
        for loop, waits, table in zip(scenario.loops, scenario.wait_sets, self.tables, strict=True):
            shape = (len(waits), loop.inputs, loop.model.states)
            if table.waits.tolist() != list(waits) or table.L.shape != shape:
                raise InputError(
                    f'{problem}: loop "{loop.name}" needs L of shape {shape} for the waits '
                    f"{shown(list(waits))}, but has {table.L.shape} for {shown(table.waits.tolist())}."
                )
            if not np.abs(table.L).max() < 1e30:
                raise InputError(f'{problem}: loop "{loop.name}": L holds NaN or an entry beyond 1e30.')
