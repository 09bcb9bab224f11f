"""A network of loops."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

from stmpc_gym._errors import InputError, shown, within
from stmpc_gym._types import StrPath
from stmpc_gym.scenario import _preparation, _values
from stmpc_gym.scenario._limits import MAX_HORIZON, MAX_LOOPS, MAX_WAIT, check_table_memory
from stmpc_gym.scenario._loop import Loop
from stmpc_gym.scenario._periods import settle_periods
from stmpc_gym.scenario._stabilisability import obstacle

_DEFAULT_WAITS = (1, 2, 3, 4, 5)


@dataclass(frozen=True, init=False)
class Scenario:
    """Loops that share a network. The arguments are a scenario file's keys; see docs/scenarios.md.

    `loops` holds the loops as they are simulated: discretised, normalised, and one entry per copy.
    """

    name: str
    description: str
    horizon: int  # slots per episode
    waits: tuple[int, ...]  # the union of the loops' waits, ascending; action a means waits[a]
    channels: int
    period: int | None  # as given; `periods` holds those in force
    slot_seconds: float | None
    loops: tuple[Loop, ...]

    # Derived, one entry per loop.
    wait_sets: tuple[tuple[int, ...], ...] = field(init=False, compare=False, repr=False)
    periods: tuple[int, ...] = field(init=False, compare=False, repr=False)
    _start: tuple[int, ...] = field(init=False, compare=False, repr=False)  # conflict-free first waits
    _kinds: tuple[int, ...] = field(init=False, compare=False, repr=False)  # the first loop like this one

    def __init__(
        self,
        loops: Iterable[Loop],
        *,
        name: str = "scenario",
        description: str = "",
        horizon: int = 200,
        waits: Sequence[int] | None = None,
        max_wait: int | None = None,
        channels: int = 1,
        period: int | None = None,
        slot_seconds: float | None = None,
        normalize: bool = False,
    ) -> None:
        given = _checked(loops)
        if slot_seconds is None:
            slot_seconds = next((loop.sample_seconds for loop in given if loop.sample_seconds), None)
        shared = _values.wait_set(waits, max_wait) or _DEFAULT_WAITS
        vars(self).update(
            name=_values.text("name", name) or "scenario",
            description=_values.text("description", description),
            horizon=_values.whole("horizon", horizon, 1, MAX_HORIZON),
            waits=tuple(sorted(set().union(*{loop.waits or shared for loop in given}))),
            channels=_values.whole("channels", channels, 1, MAX_LOOPS),
            period=None if period is None else _values.whole("period", period, 1, MAX_WAIT),
            slot_seconds=None if slot_seconds is None else _values.positive("slot_seconds", slot_seconds),
        )
        sizes = [loop.states + loop.inputs for loop in given for _ in range(loop.count)]
        check_table_memory(sizes, self.waits[-1])
        normalize = _values.flag("normalize", normalize)
        ready = _preparation.expanded([self._prepared(loop, shared, normalize) for loop in given])
        wait_sets = tuple(loop.waits or self.waits for loop in ready)
        periods, start = settle_periods(ready, wait_sets, self.period, self.channels)
        first: dict[bytes, int] = {}
        kinds = tuple(first.setdefault(loop._digest, index) for index, loop in enumerate(ready))
        vars(self).update(loops=ready, wait_sets=wait_sets, periods=periods, _start=start, _kinds=kinds)

    def _prepared(self, loop: Loop, shared: tuple[int, ...], normalize: bool) -> Loop:
        with within(f'loop "{loop.name}"'):
            loop = _preparation.discretised(loop, self.slot_seconds)
            if reason := obstacle(loop, 1):
                raise InputError(f"the plant cannot be stabilised: {reason}. Check A and B.")
            if loop.waits is None and shared != self.waits:
                loop = loop._with(waits=shared)
            return _preparation.normalised(loop) if normalize else loop

    @classmethod
    def load(cls, source: "ScenarioLike") -> "Scenario":
        """A built-in scenario by name, or a TOML, JSON or YAML file. A Scenario is returned as it is."""
        from stmpc_gym.scenario._files import load

        return source if isinstance(source, Scenario) else load(source)

    def save(self, path: StrPath, *, overwrite: bool = True) -> None:
        """Write a self-contained TOML, JSON or YAML file, by its suffix, that loads back equal."""
        from stmpc_gym.scenario._files import save

        save(self, path, overwrite)

    def override(
        self, *, alpha: float | None = None, horizon: int | None = None, max_wait: int | None = None
    ) -> Self:
        """This scenario with another horizon, or with another alpha or waits 1..max_wait for every loop."""
        own: dict[str, Any] = {}
        shared: dict[str, Any] = {}
        if alpha is not None:
            own["alpha"] = _values.number("alpha", alpha)
        if horizon is not None:
            shared["horizon"] = horizon
        if max_wait is not None:
            own["waits"], shared["waits"] = None, _values.wait_set(None, max_wait)
        if not own and not shared:
            return self
        return replace(self, loops=tuple(loop._with(**own) for loop in self.loops), **shared)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


ScenarioLike: TypeAlias = Scenario | StrPath


def _checked(loops: Iterable[Loop]) -> list[Loop]:
    given = list(loops) if isinstance(loops, Iterable) else []
    if not given or not all(isinstance(loop, Loop) for loop in given):
        raise InputError(f"loops is {shown(loops)}, but must be a list of at least one Loop.")
    if (total := sum(loop.count for loop in given)) > MAX_LOOPS:
        raise InputError(f"there are {total:,} loops, with their counts; the limit is {MAX_LOOPS:,}.")
    return _preparation.named(given)
