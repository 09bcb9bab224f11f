"""One control loop."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._errors import InputError, one_of, within
from stmpc_gym._types import FloatArray, StrPath
from stmpc_gym.scenario import _matrices, _values
from stmpc_gym.scenario._limits import MAX_LOOPS, MAX_WAIT
from stmpc_gym.scenario._loss import GilbertElliott
from stmpc_gym.scenario._plant_files import read_plant
from stmpc_gym.scenario._plants import PLANTS


@dataclass(frozen=True, init=False, eq=False)
class Loop:
    """A plant x+ = A x + B u + E w with the cost x'Qx + u'Ru per slot and alpha / wait per sample.

    The arguments are the keys of a scenario file's `[[loops]]` table; docs/scenarios.md describes each.
    """

    name: str
    A: FloatArray  # (states, states)
    B: FloatArray  # (states, inputs)
    Q: FloatArray  # (states, states)
    R: FloatArray  # (inputs, inputs)
    E: FloatArray  # (states, disturbances); per slot, also where A and B are continuous
    alpha: float
    noise_variance: float  # of each entry of w
    impulse_probability: float  # per slot
    impulse_variance: float  # added to the variance of each entry of w when an impulse strikes
    initial_variance: float | None  # of each entry of x(0); None where initial_state is given
    initial_state: FloatArray | None  # (states,)
    loss: float | GilbertElliott  # a number is the probability of an independent loss
    waits: tuple[int, ...] | None  # None: the network's
    period: int | None  # None: the network's
    state_limit: float | None  # None: see `limit`
    continuous: bool
    sample_seconds: float | None  # of a discrete model, to be checked against the slot
    count: int

    def __init__(
        self,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        *,
        name: str = "",
        plant: str | None = None,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 1.0,
        E: ArrayLike | None = None,
        alpha: float = 0.0,
        noise_variance: float = 0.0,
        impulse_probability: float = 0.0,
        impulse_variance: float = 0.0,
        initial_variance: float | None = None,
        initial_state: ArrayLike | None = None,
        loss: float | GilbertElliott = 0.0,
        waits: Sequence[int] | None = None,
        max_wait: int | None = None,
        period: int | None = None,
        state_limit: float | None = None,
        continuous: bool | None = None,
        sample_seconds: float | None = None,
        count: int = 1,
    ) -> None:
        name = _values.text("name", name) or (_values.text("plant", plant) if plant else "")
        with within(f'loop "{name}"' if name else "loop"):
            continuous = plant is not None if continuous is None else _values.flag("continuous", continuous)
            if plant is not None:
                if A is not None or B is not None or not continuous:
                    raise InputError("plant names a continuous library model. Leave out A, B and continuous.")
                A, B, _ = PLANTS[one_of("plant", _values.text("plant", plant).lower(), PLANTS)]
            if A is None or B is None:
                raise InputError(f"{'A' if A is None else 'B'} is missing. Give A and B, a plant or a file.")
            if initial_state is not None and initial_variance is not None:
                raise InputError("both initial_state and initial_variance are given. Keep one of them.")
            if continuous and sample_seconds is not None:
                raise InputError("a continuous model has no sample_seconds. Leave out one of the two.")

            A = _matrices.square("A", A)
            B = _matrices.per_state("B", B, len(A))
            if initial_state is None:
                initial_variance = _values.number(
                    "initial_variance", 1.0 if initial_variance is None else initial_variance
                )
            else:
                initial_state = _matrices.state_vector("initial_state", initial_state, len(A))
            self._set(
                name=name,
                A=A,
                B=B,
                Q=_matrices.weight("Q", Q, len(A), "state", definite=False),
                R=_matrices.weight("R", R, B.shape[1], "input", definite=True),
                E=np.eye(len(A)) if E is None else _matrices.per_state("E", E, len(A)),
                alpha=_values.number("alpha", alpha),
                noise_variance=_values.number("noise_variance", noise_variance),
                impulse_probability=_values.number("impulse_probability", impulse_probability, high=1.0),
                impulse_variance=_values.number("impulse_variance", impulse_variance),
                initial_variance=initial_variance,
                initial_state=initial_state,
                loss=loss if isinstance(loss, GilbertElliott) else _values.number("loss", loss, high=1.0),
                waits=_values.wait_set(waits, max_wait),
                period=None if period is None else _values.whole("period", period, 1, MAX_WAIT),
                state_limit=None if state_limit is None else _values.positive("state_limit", state_limit),
                continuous=continuous,
                sample_seconds=(
                    None if sample_seconds is None else _values.positive("sample_seconds", sample_seconds)
                ),
                count=_values.whole("count", count, 1, MAX_LOOPS),
            )
            if self.impulse_probability and not self.impulse_variance:
                raise InputError("impulse_probability is given without impulse_variance. Give both.")

    @classmethod
    def from_file(cls, file: StrPath, variables: Mapping[str, str] | None = None, **keys: Any) -> Self:
        """A loop with A and B from a .mat or .npz file. `variables={"B": "B2"}` maps other names."""
        keys.setdefault("name", Path(file).stem)
        with within(f'loop "{keys["name"]}"'):
            keys = read_plant(Path(file), variables or {}, keys)
        return cls(**keys)

    @classmethod
    def from_system(cls, system: Any, **keys: Any) -> Self:
        """A loop from a python-control or scipy.signal system, continuous or discrete.

        The scenario checks a discrete system's sample time against its slot. The whole state is sampled,
        so C and D play no part, and a transfer function gets its library's own realisation.
        """
        from_control = hasattr(system, "isdtime")
        if from_control and hasattr(system, "den"):
            import control

            system = control.ss(system)
        elif not from_control and hasattr(system, "to_ss"):
            system = system.to_ss()
        if not all(hasattr(system, attribute) for attribute in ("A", "B", "dt")):
            raise InputError(
                f"a {type(system).__name__} is not a linear python-control or scipy.signal system."
            )
        if from_control and system.dt is None:
            if "continuous" not in keys:
                raise InputError("the system's dt is None. Pass continuous=True or continuous=False.")
        elif keys.setdefault("continuous", not system.dt) != (not system.dt):
            raise InputError(f"continuous={keys['continuous']} contradicts the system's dt of {system.dt}.")
        if system.dt and system.dt is not True:  # True: discrete, with any sample time
            keys["sample_seconds"] = system.dt
        return cls(system.A, system.B, **keys)

    @property
    def states(self) -> int:
        return len(self.A)

    @property
    def inputs(self) -> int:
        return len(self.R)

    @property
    def W(self) -> FloatArray:
        """The covariance of E w in one slot, impulses included."""
        return (self.noise_variance + self.impulse_probability * self.impulse_variance) * self.E @ self.E.T

    @property
    def initial_moment(self) -> FloatArray:
        """The expectation of x(0) x(0)'."""
        if self.initial_state is not None:
            return np.outer(self.initial_state, self.initial_state)
        return (self.initial_variance or 0.0) * np.eye(self.states)

    @property
    def link(self) -> GilbertElliott:
        """The loss as a chain. Independent loss is a link that stays good."""
        if isinstance(self.loss, GilbertElliott):
            return self.loss
        return GilbertElliott(to_bad=0.0, to_good=1.0, in_good=self.loss)

    @property
    def limit(self) -> float:
        """The size of a state's entry beyond which the loop has diverged."""
        usual = np.sqrt(max(1.0, self.initial_moment.max(), self.W.max()))
        return self.state_limit or float(min(1e6 * usual, 1e18))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Loop) and (self.name, self._digest) == (other.name, other._digest)

    def __hash__(self) -> int:
        return hash((self.name, self._digest))

    @cached_property
    def _digest(self) -> bytes:
        """Equal for loops that differ in name alone."""
        digest = hashlib.sha256()
        for field in fields(self)[1:]:
            value = getattr(self, field.name)
            is_array = isinstance(value, np.ndarray)
            digest.update(repr(value.shape).encode() + value.tobytes() if is_array else repr(value).encode())
        return digest.digest()

    def _with(self, **checked: Any) -> Self:
        """A copy with values that are already checked. It shares the other arrays."""
        changed = copy.copy(self)
        changed._set(**checked)
        return changed

    def _set(self, **values: Any) -> None:
        for value in values.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(values)
        if values.keys() != {"name"}:
            vars(self).pop("_digest", None)
