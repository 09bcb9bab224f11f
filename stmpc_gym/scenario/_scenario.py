"""A network of loops."""

import copy
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Self, TypeAlias

from stmpc_gym._catalog.ids import FROZEN, Task, task_of
from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, one_of, within
from stmpc_gym._support.progress import track, uninterruptible
from stmpc_gym._support.types import StrPath
from stmpc_gym.scenario import _files
from stmpc_gym.scenario._files import SAVED_KEYS, from_document, to_document
from stmpc_gym.scenario._keys import Effect, wait_set
from stmpc_gym.scenario._limits import MAX_HORIZON, MAX_LOOPS, MAX_WAIT, check_table_memory
from stmpc_gym.scenario._loop import KEYS, Loop, changed, difference, digest, keys_in_use
from stmpc_gym.scenario._periods import (
    check_terminal_periods,
    check_timing,
    default_waits,
    settle_periods,
    staggered,
)
from stmpc_gym.scenario._preparation import (
    advice_on_modes,
    checked_loops,
    discretised,
    expanded,
    normalised,
    with_functions,
)
from stmpc_gym.scenario._setpoint import SETTLING


@dataclass(frozen=True, init=False, eq=False)
class Scenario:
    """Loops that share a network: all that defines a task.

    The arguments are a scenario file's keys, which docs/scenarios.md introduces.

    The default waits grow only as long as no plant grows 10,000-fold in that time. If loops with different
    waits cannot start without a conflict, all get the reservation period of the waits that they share. On one
    channel, two reservations meet exactly when their slots agree modulo the greatest common divisor of their
    periods. In slot 0, the search for waits that leave room for later loops stops after a fixed number of
    tries, but one known start always stays open.

    Loops that are spread each take the first slot with the fewest loops, and of those the one with the least
    loss. Any other network that cannot start in slot 0 gets the earliest slots that fit.

    These sizes are checked before any memory is taken:

    - 10,000 loops, each with 500 states (a delay's included), inputs and disturbances.
    - Waits of 8,192 slots, and `loss.by_slot` of 4,096. Mixed reservation periods must repeat within 100,000.
    - A horizon of 1e9 slots, or 8 million with first slots or `by_slot`. Any other number up to 1e15.
    - Tables of 1 GiB: 64 bytes x (longest wait + 1) x the sum over the loops of (states + inputs)^2.
    - A scenario file of 32 MiB, nested 16 deep, with 2 million values; a plant file of 256 MiB.
    - 10 million environments in a batch, within the memory that the process can get.

    Args:
        loops: The loops. Afterwards the attribute holds them as they are simulated: discretised, normalised,
            and one entry per copy.
        name: Shown in reports.
        description: Shown in reports.
        horizon: Slots per episode. By default 200, counted from the last of any setpoint's `steps`.
        waits: The waits that a loop may choose, in slots. By default 1 to 5, or up to twice the loops per
            channel if that leaves no slot free. Afterwards the attribute holds those of all loops,
            and action a means `waits[a]`.
        max_wait: Short for the waits 1 to this.
        channels: Transmissions per slot.
        period: The reservation period, in slots. By default the longest wait at which every loop can be
            stabilised.
        slot_seconds: The length of a slot. Continuous loops need it.
        normalize: Scale each loop's Q and R so that it costs 1 per slot under LQR with a sample in every
            slot.
        same_start: Start all loops in slot 0, even if their waits have a common factor. By default they are
            then spread over the first slots, since no wait could part them later.
        wake: A new setpoint moves its loop's booking to the earliest later slot that is free.

    Example:
        >>> from stmpc_gym import Loop, Scenario
        >>> servos = Loop(plant="servo", count=3, noise_variance=0.01)
        >>> scenario = Scenario([servos], slot_seconds=0.05, max_wait=4)
        >>> len(scenario.loops), scenario.waits
        (3, (1, 2, 3, 4))
        >>> Scenario.load("two-loop").override(horizon=1000).horizon
        1000
    """

    name: str
    description: str
    horizon: int  # slots per episode
    waits: tuple[int, ...]  # the union of the loops' waits, ascending; action a means waits[a]
    channels: int
    period: int | None  # as given; `periods` holds those in force
    slot_seconds: float | None
    same_start: bool  # kept only where it makes a difference
    wake: bool
    loops: tuple[Loop, ...]

    # Derived, one entry per loop.
    wait_sets: tuple[tuple[int, ...], ...] = field(init=False, compare=False, repr=False)
    periods: tuple[int, ...] = field(init=False, compare=False, repr=False)
    first_waits: tuple[int, ...] = field(init=False, compare=False, repr=False)  # a conflict-free start
    first_slots: tuple[int, ...] = field(init=False, compare=False, repr=False)  # of the first samples
    kinds: tuple[int, ...] = field(init=False, compare=False, repr=False)  # the first loop like this one
    _unbookable: str = field(init=False, compare=False, repr=False)  # why its loops cannot all reserve slots

    def __init__(
        self,
        loops: Iterable[Loop],
        *,
        name: str = "scenario",
        description: str = "",
        horizon: int | None = None,
        waits: Sequence[int] | None = None,
        max_wait: int | None = None,
        channels: int = 1,
        period: int | None = None,
        slot_seconds: float | None = None,
        normalize: bool = False,
        same_start: bool = False,
        wake: bool = False,
    ) -> None:
        given = checked_loops(loops)
        setpoints = [loop.setpoint for loop in given if loop.setpoint]
        if values.flag("wake", wake) and not setpoints:
            raise InputError("wake has no effect, since no loop has a setpoint. Leave it out.")
        if horizon is None:
            horizon = SETTLING + max((each.steps[-1][0] for each in setpoints if each.steps), default=0)
        if slot_seconds is None:
            slot_seconds = next((loop.sample_seconds for loop in given if loop.sample_seconds), None)
        vars(self).update(
            name=values.text("name", name) or "scenario",
            description=values.text("description", description),
            horizon=values.integer("horizon", horizon, 1, MAX_HORIZON),
            channels=values.integer("channels", channels, 1, MAX_LOOPS),
            period=None if period is None else values.integer("period", period, 1, MAX_WAIT),
            slot_seconds=None if slot_seconds is None else values.positive("slot_seconds", slot_seconds),
            wake=values.flag("wake", wake),
        )
        shared = wait_set(waits, max_wait)
        if max_wait is not None and all(loop.waits not in (None, shared) for loop in given):
            raise InputError(
                "max_wait has no effect, since every loop has waits of its own. Leave it out, or replace "
                "them with Scenario.override."
            )
        shared = shared or default_waits(given, self.channels, self.slot_seconds)
        vars(self).update(waits=tuple(sorted(set().union(*{loop.waits or shared for loop in given}))))
        sizes = [loop.states + (1 + loop.delay) * loop.inputs for loop in given for _ in range(loop.count)]
        check_table_memory(sizes, self.waits[-1])

        normalize = values.flag("normalize", normalize)
        ready = expanded(
            [self._prepared(loop, shared, normalize) for loop in track(given, "checking the loops")]
        )
        first: dict[bytes, int] = {}
        vars(self).update(
            loops=ready,
            wait_sets=tuple(loop.waits or self.waits for loop in ready),
            kinds=tuple(first.setdefault(digest(loop), index) for index, loop in enumerate(ready)),
        )
        check_terminal_periods(ready, self.wait_sets)
        self._settle(values.flag("same_start", same_start))
        check_timing(self)

    def _prepared(self, loop: Loop, shared: tuple[int, ...], normalize: bool) -> Loop:
        with within(f'loop "{loop.name}"'), uninterruptible(loop.states > 100):
            loop = discretised(loop, self.slot_seconds)
            if reason := (loop if loop.K is None else changed(loop, K=None)).obstacle(1):
                raise InputError(f"the plant cannot be stabilised: {reason}. {advice_on_modes(loop)}")
            if loop.waits is None and shared != self.waits:
                loop = changed(loop, waits=shared)
            return normalised(loop) if normalize else loop

    def _settle(self, same_start: bool) -> None:
        """Choose the reservation periods and the first slots."""
        together = settle_periods(self.loops, self.wait_sets, self.period, self.channels)
        apart = staggered(together, self.loops, self.wait_sets, self.channels)
        timing = together if same_start else apart
        vars(self).update(
            same_start=same_start and apart != together,
            periods=timing.periods,
            first_slots=timing.first_slots,
            first_waits=timing.first_waits,
            _unbookable=timing.fault,
        )

    @property
    def can_book(self) -> bool:
        """Whether all loops can reserve slots. A network with too many loops can still be polled."""
        return not self._unbookable

    def require_booking(self) -> None:
        """Raise an `InputError` with the reason, unless `can_book`."""
        if self._unbookable:
            raise InputError(self._unbookable)

    @classmethod
    def load(
        cls,
        source: "ScenarioLike",
        *,
        channels: int | None = None,
        functions: Mapping[str, Any] | None = None,
    ) -> "Scenario":
        """Get a scenario by its name, or read it from a file.

        A file is UTF-8, Windows-1252, or UTF-16 with its byte-order mark, with any line ends. In another code
        page the numbers are right, but a name may be garbled. A duplicate key is an error, and so is a
        decimal comma, wherever it can be told from a separator. A lower `format_version` keeps its own
        defaults, except in what is read from a plant file.

        A matrix as text may have comments, `...`, line breaks, arithmetic, transposes, pi, eye, zeros, ones,
        diag, blkdiag, sqrt, exp, sin and cos. In YAML, 1e-3 is a number, 010 is ten, and `name: no` is text.
        Anchors and `<<` work, and tags do not.

        Args:
            source: A built-in name, an id, a TOML, JSON or YAML file, what `to_dict` returned, or a
                `Scenario`.
            channels: Replaces the source's channels as `override` does.
            functions: By name, the functions of its nonlinear plants, which a file cannot hold.

        Returns:
            The scenario.
        """
        task = task_of(source)
        scenario = _loaded(task.scenario, channels)
        if functions:
            loops = with_functions(scenario.loops, functions, scenario.slot_seconds)
            scenario = replace(scenario, loops=loops)
        return with_terminal_periods(scenario, scenario.periods) if task.control else scenario

    def save(self, path: StrPath, *, overwrite: bool = True) -> None:
        """Write a file that stands alone and loads back equal.

        Args:
            path: It ends in .toml, .json or .yaml.
            overwrite: Replace a file of that name.
        """
        _files.write(self.to_dict(), Path(path), overwrite)

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes, as dicts, lists, numbers and text."""
        return to_document({key: getattr(self, key) for key in SAVED_KEYS}, self.loops)

    @property
    def common_periods(self) -> list[int]:
        """The waits that all loops share, and that are long enough for all of them to fit the channels."""
        shared = set.intersection(*map(set, set(self.wait_sets)))
        return sorted(wait for wait in shared if wait * self.channels >= len(self.loops))

    @cached_property
    def departures(self) -> tuple[str, ...]:
        """The ways in which the world differs from the design model, in any loop."""
        return tuple(
            dict.fromkeys(way for kind in dict.fromkeys(self.kinds) for way in self.loops[kind].departures)
        )

    def uses(self, key: str) -> bool:
        """Ask whether a feature is in use.

        Args:
            key: The name of a loop key, such as "gusts".

        Returns:
            Whether any loop uses it.
        """
        return one_of("loop key", key, KEYS) in self._keys

    @property
    def is_mismatched(self) -> bool:
        """Whether the world differs from the design model. The observation then has surprises."""
        return bool(self.departures)

    @cached_property
    def loss_depends_on_slot(self) -> bool:
        """Whether any loop has `loss.by_slot`. The observation then has the slice `delivery`."""
        return any(self.loops[kind].by_slot is not None for kind in set(self.kinds))

    @property
    def is_random(self) -> bool:
        """Whether episodes can differ from each other under a deterministic policy."""
        draws_setpoints = any(loop.setpoint and loop.setpoint.probability for loop in self.loops)
        return self._has(Effect.RANDOM) or draws_setpoints

    @property
    def needs_true_plants(self) -> bool:
        """Whether any plant is more than linear, undelayed and sampled exactly."""
        return self._has(Effect.TRUE_PLANT)

    @property
    def lower_bound_holds(self) -> bool:
        """Whether `design.lower_bound` holds in this world, and not just in the design model."""
        return not self._has(Effect.NO_LOWER_BOUND)

    @property
    def tight_bound_holds(self) -> bool:
        """The same for `design.tight_bound`, which has no model of gusts behind a sensor's filter."""
        return not (self._has(Effect.NO_TIGHT_BOUND) or any(x.gusts and x.C is not None for x in self.loops))

    @property
    def periodic_cost_is_exact(self) -> bool:
        """The same for `design.periodic_cost`."""
        return not self._has(Effect.NO_EXACT_COST)

    def difference(self, other: "Scenario", *, world: bool = False) -> str | None:
        """Check whether an agent that was trained here fits another scenario.

        Args:
            other: That scenario.
            world: Also ask for the same noise, loss, alpha and true plants.

        Returns:
            The first difference, in words, or None if it fits.
        """
        if (self.wait_sets, self.periods, self.channels) != (other.wait_sets, other.periods, other.channels):
            return (
                "the channels or the periods differ"
                if self.wait_sets == other.wait_sets
                else "the waits differ"
            )
        if self.first_slots != other.first_slots:
            return "the first slots differ"
        if self.wake != other.wake and world:
            return "wake differs"
        for own, loop in zip(self.loops, other.loops, strict=True):
            if key := difference(own, loop, Effect.SHIPPED if world else Effect.AGENT):
                return f'{key} of loop "{loop.name}" differs'
        return None

    @property
    def digest(self) -> bytes:
        """Equal for scenarios that differ in names, descriptions and terminal periods alone."""
        network = self.horizon, self.channels, self.slot_seconds, self.wait_sets, self.periods
        return hashlib.sha256(
            repr((network, self.first_slots, self.wake)).encode() + b"".join(map(digest, self.loops))
        ).digest()

    @cached_property
    def _keys(self) -> frozenset[str]:
        return frozenset(name for kind in set(self.kinds) for name in keys_in_use(self.loops[kind]))

    def _has(self, effect: Effect) -> bool:
        return any(effect in KEYS[name].effects for name in self._keys)

    @cached_property
    def slot_work(self) -> float:
        """Roughly the multiplications that one slot takes: the plants, and the scoring of every wait."""
        squares = [loop.model.states**2 + 4 for loop in self.loops]
        decisions = min(self.channels, len(squares) / 2)
        return 3 * sum(squares) + decisions * len(self.waits) * sum(squares) / len(squares)

    def override(
        self,
        *,
        alpha: float | None = None,
        horizon: int | None = None,
        max_wait: int | None = None,
        channels: int | None = None,
    ) -> Self:
        """Make a variant. What is not given stays as it is, except that another network needs other gains.

        So with other waits, channels or alpha, the loops' `terminal_period` is chosen anew.

        Args:
            alpha: Every loop's cost of sampling.
            horizon: Slots per episode.
            max_wait: Every loop gets the waits 1 to this.
            channels: Transmissions per slot.

        Returns:
            The variant.
        """
        own: dict[str, Any] = {}
        shared: dict[str, Any] = {}
        if alpha is not None:
            own["alpha"] = values.number("alpha", alpha)
        if horizon is not None:
            shared["horizon"] = horizon
        if channels is not None:
            shared["channels"] = channels
        if max_wait is not None:
            own["waits"], shared["waits"] = None, wait_set(None, max_wait)
        if not own and not shared:
            return self
        has_other_alpha = alpha is not None and any(loop.alpha != own["alpha"] for loop in self.loops)
        has_other_waits = max_wait is not None and set(self.wait_sets) != {shared["waits"]}
        if has_other_alpha or has_other_waits or channels not in (None, self.channels):
            own["terminal_period"] = None
        return replace(self, loops=tuple(changed(loop, **own) for loop in self.loops), **shared)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._whole_identity == other._whole_identity

    def __hash__(self) -> int:
        return hash(self._whole_identity)

    @property
    def _whole_identity(self) -> tuple[object, ...]:
        return self._identity, self.horizon, tuple(loop.terminal_period for loop in self.loops)

    @cached_property
    def _identity(self) -> bytes:
        """Of all but the horizon and the gains. Caches ask for it once per loop, so it is worked out once."""
        given = [getattr(self, key) for key in SAVED_KEYS if key != "horizon"]
        loops = [(loop.name, digest(loop)) for loop in self.loops]
        return hashlib.sha256(repr((given, loops)).encode()).digest()

    @cached_property
    def _cache_key(self) -> bytes:
        """Equal scenarios may name their states differently, and what is derived may hold those names."""
        return self._identity + repr([(loop.state_names, loop.input_names) for loop in self.loops]).encode()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Upgrade a pickle. The model.zip of a run up to format version 2 holds one."""
        state = {"first_waits": state.get("_start"), "kinds": state.get("_kinds")} | state
        state = {"first_slots": (0,) * len(state["loops"]), "same_start": False, "_unbookable": ""} | state
        state = {"wake": False} | state
        vars(self).update({each.name: state[each.name] for each in fields(self)})


ScenarioLike: TypeAlias = Scenario | StrPath | dict[str, Any] | Task


def load_task(source: ScenarioLike, *, channels: int | None = None, **overrides: Any) -> Task[Scenario]:
    """Load a scenario with the arguments of `Scenario.override`, and keep what its id adds."""
    task = task_of(source)
    variant = Scenario.load(task.scenario, channels=channels).override(**overrides)
    return task.on(Scenario.load(task.on(variant)))


def with_terminal_periods(scenario: Scenario, periods: Sequence[int | None]) -> Scenario:
    """Make the same scenario with other gains. The periods are already checked."""
    if [loop.terminal_period for loop in scenario.loops] == list(periods):
        return scenario
    pairs = zip(scenario.loops, periods, strict=True)
    other = copy.copy(scenario)
    vars(other)["loops"] = tuple(changed(loop, terminal_period=period) for loop, period in pairs)
    return other


def _loaded(source: Any, channels: int | None) -> Scenario:
    if isinstance(source, Scenario):
        return source.override(channels=channels)
    if isinstance(source, dict):
        return _on_channels(from_document(source), channels)
    path, built_in = _files.locate(source)
    return _built_in(path).override(channels=channels) if built_in else _read(path, channels)


def _read(path: Path, channels: int | None = None) -> Scenario:
    with within(str(path)):
        return _on_channels({"name": path.stem} | from_document(_files.read(path), path.parent), channels)


def _on_channels(arguments: dict[str, Any], channels: int | None) -> Scenario:
    """Build a file's scenario. Other channels replace its own before the defaults are chosen for them."""
    if channels in (None, arguments.get("channels", 1)):
        return Scenario(**arguments)
    loops = [changed(loop, terminal_period=None) for loop in arguments["loops"]]
    arguments |= {"loops": loops, "channels": channels}
    return Scenario(**arguments)


_built_in = cache(_read)


def other_episodes(first: Scenario, second: Scenario) -> str | None:
    """Why the same decisions give other episodes or costs in the two, horizons and rounding apart."""
    if len(first.loops) != len(second.loops):
        return "the number of loops differs"
    for own, loop in zip(first.loops, second.loops, strict=True):
        if key := difference(own, loop, Effect.SHIPPED | Effect.START, literally=True):
            return f'{key} of loop "{loop.name}" differs'
    return "wake differs" if first.wake != second.wake else first.difference(second)


def built_in_name(scenario: Scenario, exactly: bool = False) -> str | None:
    """The built-in scenario that this one is, at any horizon, under any names and up to rounding.

    Unless it is asked `exactly`, its episodes may also start elsewhere. A network of the unseen round is
    known only under its own name.
    """
    if scenario.name in FROZEN and not other_episodes(Scenario.load(scenario.name), scenario):
        return scenario.name
    for name, outline in _outlines().items():
        if outline == (scenario.channels, scenario.waits[-1], _rounded(x.alpha for x in scenario.loops)):
            own = Scenario.load(name)
            if not (other_episodes(own, scenario) if exactly else own.difference(scenario, world=True)):
                return name
    return None


@cache
def _outlines() -> dict[str, tuple[int, int, list[float]]]:
    """Reading a file is much faster than building its scenario, and this much of it rules out most."""
    outlines = {}
    for name in _files.BUILTIN_SCENARIOS:
        keys = _files.read(_files.builtin_path(name))
        alphas = _rounded(loop["alpha"] for loop in keys["loops"] for _ in range(loop.get("count", 1)))
        outlines[name] = keys.get("channels", 1), keys["max_wait"], alphas
    return outlines


def _rounded(numbers: Iterable[float]) -> list[float]:
    return [round(number, 6) for number in numbers]
