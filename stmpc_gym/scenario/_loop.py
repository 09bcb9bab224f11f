"""One control loop."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._formats import matrices
from stmpc_gym._formats.plant_files import read_plant
from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, counted, one_of, within
from stmpc_gym._support.types import FloatArray, StrPath
from stmpc_gym.scenario import _keys
from stmpc_gym.scenario._disturbances import Gusts, Trip
from stmpc_gym.scenario._dynamics import Dynamics
from stmpc_gym.scenario._functions import of_function, system_keys
from stmpc_gym.scenario._keys import Checked, Effect, Key, by_states, key, plain, wait_set
from stmpc_gym.scenario._limits import MAX_LOOPS, MAX_WAIT
from stmpc_gym.scenario._loss import GilbertElliott, SlotLoss
from stmpc_gym.scenario._mechanics import MECHANICS
from stmpc_gym.scenario._model import (
    DesignModel,
    Modes,
    delayed,
    filtered,
    gain_obstacle,
    obstacle,
    unstable_modes,
)
from stmpc_gym.scenario._plants import LABELS, PLANTS
from stmpc_gym.scenario._setpoint import Setpoint, Tracking, tracking

L = TypeVar("L", bound="Loop")
_Optional = Checked[ArrayLike | None, FloatArray | None]
_Names = Checked[Sequence[str] | None, tuple[str, ...] | None]
_Loss = float | GilbertElliott | SlotLoss  # a number is the probability of an independent loss
_STARTS = "initial_state", "initial_variance", "initial_range"
_MATCHED = Effect.AGENT | Effect.SHIPPED
_NOISE = Effect.RANDOM | Effect.SHIPPED
_WORLD = Effect.TRUE_PLANT | Effect.SHIPPED
_UNMODELLED = _WORLD | Effect.NO_LOWER_BOUND | Effect.NO_TIGHT_BOUND | Effect.NO_EXACT_COST


@dataclass(frozen=True, eq=False)
class Loop:
    """One control loop: a plant, its cost, its noise and its link to the controller.

    The plant is x+ = A x + B u + E w. It costs x'Qx + u'Ru per slot, and alpha / wait per sample. The
    arguments are the keys of a scenario file's `[[loops]]` table, which docs/scenarios.md introduces.

    - Without a name it has its plant's or its file's, or `loop-0`, `loop-1` and so on. Loops that share one
      get `-1`, `-2` and so on after it.
    - The usual size, for `state_limit`, is the largest of 1, the initial state's size and the noise's. A
      state that grows to over 1,000 times that under periodic control gets a larger limit.
    - With a delay, the inputs on their way start at 0. They are states of the design model, but not of
      `initial_state`, E or a trace. Q does not weigh them, and R is charged on the input as commanded. K has
      a column per state, or also one per such input.
    - A sensor's estimate includes that slot's reading. C defaults to the system's or the identity, and (A, C)
      must be detectable.
    - Each side of an unequal limit is a number or one per input, and may be 0 or left out.
    - Angles wrap in the plant, the cost and the sample. The controller predicts such a loop by its nominal
      nonlinear plant, and a sensor's filter stays linear.
    - A loss must be below 1. With `by_slot`, a warning names a loop whose waits reach only slots that lose
      everything.
    - States may have any units. A weight may be indefinite within the rounding of its digits.

    Args:
        A: (states, states). Give A and B, or `plant`.
        B: (states, inputs). A flat list is one column.
        name: Shown in reports and errors.
        plant: The name of a continuous model in `stmpc_gym.scenario.PLANTS`.
        Q: The states' weight: a number, a diagonal or a semidefinite matrix.
        R: The inputs' weight: a number, a diagonal or a definite matrix.
        E: (states, disturbances), per slot. By default the identity. With "input", the noise enters as the
            input does.
        alpha: The cost of sampling.
        noise_variance: Of the entries of w, per slot: one number, or one per disturbance.
        impulse_probability: The chance of an impulse in each slot.
        impulse_variance: What an impulse adds to the variance of w: one number, or one per disturbance.
        initial_variance: Of a Gaussian x(0): one number, or one per state. By default 1, or 0.0025
            for a nonlinear plant of the library.
        initial_state: (states,), a fixed x(0) instead.
        loss: The probability of losing a sample, a `GilbertElliott` link, or `{"by_slot": [...]}`.
        waits: The waits that it may choose, in slots. By default the network's.
        max_wait: Short for the waits 1 to this.
        period: Its reservation period, in slots. By default the network's.
        state_limit: An entry of x beyond this ends the episode. By default a million times the usual size.
        continuous: Whether A and B give dx/dt. The scenario then discretises them by zero-order hold.
            Where a slot has a length, bare A and B must say so, either way.
        sample_seconds: A discrete model's sample time, which must equal the slot.
        count: Copies of this loop, each with its own noise.
        state_names: One per state, for figures.
        input_names: One per input, for figures.
        input_limit: The input's largest size: a number, one per input, or `{"low": ..., "high": ...}`.
        delay: Whole slots until an input acts.
        C: (outputs, states), what the sensor reads. It needs `measurement_variance`.
        measurement_variance: Of the sensor's noise: a number, a diagonal or a matrix. With it, a sample is a
            Kalman filter's estimate.
        gusts: Hidden rough spells of noise: `Gusts`, or a dict of its arguments.
        trip: A safety stop: `Trip`, or a dict of its arguments.
        parameters: A nonlinear library plant's physical parameters, by name.
        uncertainty: By parameter, or for "gain", the share by which each episode's true value may differ.
        dynamics: The nonlinear plant. `from_function` and `from_system` set it.
        function: That plant's name, which is all that a file keeps of it.
        K: (inputs, states), a controller u = -K x to use in place of our gains.
        angles: The indices of the states that wrap to [-pi, pi).
        initial_range: x(0) is uniform within plus or minus this instead: one number, or one per state.
        first_slot: The slot of its first sample.
        equilibrium: `{"x": [...], "u": [...]}`, the operating point that the model counts from.
        command_loss: The chance that a decision's input does not reach the actuator, which keeps its old one.
        terminal_period: It sets the gains that schedulers share: those for a sample every so many slots after
            each wait. By default it is chosen for the network.
        setpoint: What some of its states are to follow: a `Setpoint`, or a dict of its arguments. Q and R
            then weigh the distance from its steady state.

    Example:
        >>> from stmpc_gym import Loop
        >>> cart = Loop([[0, 1], [0, 0]], [0, 1], continuous=True, R=0.1, noise_variance=0.01)
        >>> cart.states, cart.inputs
        (2, 1)
    """

    # Each key is declared here and nowhere else: its default, its check and its effects.
    # The constructor, the files, the caches and the reports all follow from that.
    A: Checked[ArrayLike | None, FloatArray] = key(None, plain(matrices.square), _MATCHED)
    B: Checked[ArrayLike | None, FloatArray] = key(None, by_states(matrices.per_state), _MATCHED)
    _: KW_ONLY
    name: str = key("", effects=Effect.LABEL)
    plant: InitVar[str | None] = None
    Q: Checked[ArrayLike, FloatArray] = key(1.0, _keys.state_weight, _MATCHED)
    R: Checked[ArrayLike, FloatArray] = key(1.0, _keys.input_weight, _MATCHED)
    E: Checked[ArrayLike | None, FloatArray] = key(
        None,
        _keys.disturbances,
        Effect.SHIPPED,
        compared_by="W",
        missing=lambda x: np.eye(x.states),
    )
    alpha: float = key(0.0, plain(values.number), Effect.SHIPPED)
    noise_variance: Any = key(0.0, _keys.noise_variance, _NOISE, compared_by="W")
    impulse_probability: float = key(0.0, plain(values.number, 0.0, 1.0), _NOISE, compared_by="W")
    impulse_variance: Any = key(0.0, _keys.noise_variance, Effect.SHIPPED, compared_by="W")
    initial_variance: Any = key(
        None,
        by_states(_keys.variance, "state"),
        Effect.RANDOM | Effect.START,
        missing=_keys.usual_start,
    )
    initial_state: _Optional = key(None, by_states(matrices.state_vector), Effect.START)
    loss: Checked[_Loss | Mapping[str, Any], _Loss] = key(0.0, _keys.loss, _NOISE)
    # The waits, the period and the first slot are compared as the network has settled them.
    waits: Checked[Sequence[int] | None, tuple[int, ...] | None] = key(None)
    max_wait: InitVar[int | None] = None
    period: int | None = key(None, plain(values.integer, 1, MAX_WAIT))
    state_limit: float | None = key(None, plain(values.positive), Effect.START)
    continuous: bool | None = key(None)  # the scenario works this and `count` into its loops
    sample_seconds: float | None = key(None, plain(values.positive), Effect.LABEL)  # it is only checked
    count: int = key(1, plain(values.integer, 1, MAX_LOOPS))
    state_names: _Names = key(None, _keys.labels, Effect.LABEL)
    input_names: _Names = key(None, _keys.labels, Effect.LABEL)
    input_limit: Any = key(
        None,
        _keys.input_limit,
        _WORLD | Effect.NO_EXACT_COST,  # limits only add cost, so the bounds hold
        mismatch="input limits",
        compared_by="input_bounds",
    )
    delay: int = key(0, _keys.delay, _WORLD | _MATCHED)
    C: _Optional = key(
        None,
        by_states(matrices.per_output),
        _WORLD,
        missing=lambda loop: None if loop.measurement_variance is None else np.eye(loop.states),
    )
    measurement_variance: _Optional = key(None, _keys.output_weight, _WORLD | Effect.RANDOM)
    gusts: Checked[Gusts | Mapping[str, float] | None, Gusts | None] = key(
        None, _keys.gusts, _WORLD | Effect.RANDOM | Effect.NO_LOWER_BOUND, mismatch="gusts"
    )
    trip: Checked[Trip | Mapping[str, Any] | None, Trip | None] = key(
        None,
        _keys.trip,
        _UNMODELLED,
        mismatch="trips",
    )
    parameters: InitVar[Mapping[str, float] | None] = None
    uncertainty: Mapping[str, float] | None = key(
        None, _keys.uncertainty, _UNMODELLED | Effect.RANDOM, mismatch="uncertainty"
    )
    dynamics: Dynamics | None = key(None, None, _UNMODELLED, mismatch="nonlinear dynamics")
    function: str | None = key(None, plain(values.text), _UNMODELLED, mismatch="nonlinear dynamics")
    K: _Optional = key(None, _keys.gain, _MATCHED)
    angles: Checked[Sequence[int] | int | None, tuple[int, ...] | None] = key(
        None, _keys.angles, _UNMODELLED | _MATCHED, mismatch="angles"
    )
    initial_range: _Optional = key(None, by_states(matrices.sizes, "state"), Effect.RANDOM | Effect.START)
    first_slot: int = key(0, plain(values.integer, 0, MAX_WAIT))
    equilibrium: Any = key(None, _keys.equilibrium)  # only the runtime uses it
    command_loss: float = key(0.0, plain(_keys.chance_of_loss), _WORLD | Effect.RANDOM)
    terminal_period: int | None = key(None, plain(values.integer, 1, MAX_WAIT), Effect.GAINS)
    setpoint: Checked[Setpoint | Mapping[str, Any] | None, Setpoint | None] = key(
        None, _keys.setpoint, _UNMODELLED
    )

    def __post_init__(
        self, plant: str | None, max_wait: int | None, parameters: Mapping[str, float] | None
    ) -> None:
        name = values.text("name", self.name) or (values.text("plant", plant) if plant else "")
        with within(f'loop "{name}"' if name else "loop"):
            _store(self, name=name, waits=wait_set(self.waits, max_wait))
            self._take_plant(plant, parameters)
            starts = [each for each in _STARTS if getattr(self, each) is not None]
            if len(starts) > 1:
                raise InputError(f"both {starts[0]} and {starts[1]} are given. Keep one of them.")
            if self.C is not None and self.measurement_variance is None:
                raise InputError(
                    "C is given without measurement_variance, which switches the sensor's filter on. "
                    "Give both."
                )
            for each in fields(self):
                own, given = KEYS[each.name], getattr(self, each.name)
                if given is None and each.default is None:
                    _store(self, **{each.name: own.missing(self)})
                elif own.check:
                    _store(self, **{each.name: own.check(each.name, given, self)})
            if self.dynamics and (self.dynamics.states, len(self.dynamics.point)) != (
                self.states,
                sum(self.B.shape),
            ):
                raise InputError("A and B have other sizes than its nonlinear plant.")
            if self.dynamics:
                self.dynamics.require_model(self.A, self.B, self.continuous)
            if bool(self.impulse_probability) != np.any(self.impulse_variance):
                raise InputError("only one of impulse_probability and impulse_variance is given. Give both.")

    def _take_plant(self, plant: str | None, parameters: Mapping[str, float] | None) -> None:
        """A and B come from the arguments, from the library or from a nonlinear plant."""
        A, B, continuous, dynamics = (vars(self)[each] for each in ("A", "B", "continuous", "dynamics"))
        continuous = None if continuous is None else values.flag("continuous", continuous)
        if plant is not None:
            if A is not None or B is not None or continuous is False:
                raise InputError("plant names a continuous library model. Leave out A, B and continuous.")
            plant = one_of("plant", values.text("plant", plant).lower(), PLANTS)
            (A, B, _), (states, inputs) = PLANTS[plant], LABELS.get(plant, (None, None))
            continuous = True
            _store(self, state_names=self.state_names or states, input_names=self.input_names or inputs)
            if plant in MECHANICS:
                dynamics = Dynamics.of_library(plant, _keys.numbers("parameters", parameters))
                A = B = None
        elif parameters is not None and dynamics and not dynamics.token:  # as from `dataclasses.replace`
            dynamics = dynamics.with_parameters(_keys.numbers("parameters", parameters), self.uncertainty)
            A, B = dynamics.design_model(continuous)
        if parameters is not None and (not dynamics or dynamics.token):
            raise InputError(f"parameters belong to the nonlinear plants: {', '.join(MECHANICS)}.")
        if dynamics and A is None and B is None:
            (A, B), continuous = dynamics.linearised(), dynamics.continuous
        if A is None or B is None:
            raise InputError(f"{'A' if A is None else 'B'} is missing. Give A and B, a plant or a file.")
        if continuous and self.sample_seconds is not None:
            raise InputError("a continuous model has no sample_seconds. Leave out one of the two.")
        function = dynamics.name if dynamics and dynamics.token else self.function or None
        vars(self).update(A=A, B=B, continuous=continuous, dynamics=dynamics, function=function)

    @classmethod
    def from_file(cls, file: StrPath, variables: Mapping[str, str] | None = None, **keys: Any) -> Self:
        """Read a loop's model from a file of MATLAB, Octave or NumPy.

        A .mat file may be of any version of MATLAB, or from Octave as text, -zip or -v7. Matrices may be
        dense, sparse or integer. Octave's -binary and -hdf5, and arrays of structs or models, are refused
        with how to convert them.

        - If the file also holds another model, say which is meant. If it holds a Q, R or E, take it with
          `variables` or give your own, since it may as well be a covariance or a descriptor matrix.
        - A `Ts` or `dt` of 0 beside A and B makes them continuous. With another value, set `continuous`. If
          that is false, the value must equal the slot.
        - A descriptor matrix is multiplied out, and refused if it is singular.
        - A discrete object's delay becomes `delay`; for a continuous one, give that key. It is the whole
          delay, so at least the object's. Internal delays, and ones that differ between paths, are refused.
        - A transfer function is treated as in `from_system`.

        Args:
            file: A .mat or .npz file.
            variables: What to take from it, as in `{"B": "B2"}` or `{"system": "G"}`. By default A and B, or
                the only system object.
            **keys: Any other arguments of `Loop`.

        Returns:
            The loop.
        """
        keys.setdefault("name", Path(file).stem)
        with within(f'loop "{keys["name"]}"'):
            keys, delay_seconds = read_plant(Path(file), variables or {}, keys)
        return changed(cls(**keys), delay_seconds=delay_seconds)

    @classmethod
    def from_system(cls, system: Any, **keys: Any) -> Self:
        """Make a loop of a python-control or scipy.signal system.

        C counts where there is a `measurement_variance`. For a transfer function, a number for Q weighs the
        output. By default its noise enters with the input, and it starts at rest.

        Its states are those of the controllable canonical form, or of a minimal realisation if it has several
        paths, and are checked against the frequency response. States that would differ in size by a factor
        above 65,536 are rescaled, and keys with an entry per state are then refused. So is K, in any case.
        Add those with `dataclasses.replace`, once you have seen A and B.

        Args:
            system: Continuous, or discrete with the slot as its sample time. A nonlinear one is treated as in
                `from_function`.
            **keys: Any other arguments of `Loop`.

        Returns:
            The loop.
        """
        dynamics, keys = system_keys(system, keys)
        return cls(**keys, dynamics=dynamics)

    @classmethod
    def from_function(
        cls,
        f: Any,
        states: int,
        inputs: int = 1,
        continuous: bool = True,
        equilibrium: Any = None,
        **keys: Any,
    ) -> Self:
        """Make a loop of a nonlinear plant. It is simulated as it is, and controlled by its linearisation.

        - For a rounded equilibrium, as books print them, the exact one is used, and `operating_point` has it.
          One that is off by more than its rounding explains, or by over 3 %, is refused.
        - The slopes are right to 0.1 %, in any units and in float32, or else a warning says how uncertain
          they are. Steps narrower than a thousandth of the variable, or of 1, count as rounding.
        - A continuous plant is integrated by the Dormand-Prince method, with a relative error of 1e-8 per
          step, or up to 1e-5 where it slides along a jump or is very stiff. Noise is added per slot. The
          library's plants use fixed Runge-Kutta steps.
        - If f raises, gives NaN or needs over 200,000 steps in a slot, the episode ends as diverged, and a
          warning gives the cause.
        - If numba cannot compile f, or f uses parallel=True on numba's workqueue threads, it runs in Python,
          with a warning.
        - f must depend on x and u alone. If a variable that it uses changes later, that is an error. A and B
          of the loop cannot be replaced later, since f is what runs.

        Args:
            f: f(x, u) gives dx/dt, per second, from two flat arrays.
            states: The length of x.
            inputs: The length of u.
            continuous: If false, f gives the next slot's x.
            equilibrium: Where to linearise: x or (x, u), by default 0. States, inputs and costs count from
                there.
            **keys: Any other arguments of `Loop`. `A` and `B` replace the linearisation.

        Returns:
            The loop.
        """
        with within(f'loop "{keys["name"]}"' if "name" in keys else "loop"):
            dynamics = of_function(
                f, states, inputs, continuous, equilibrium, keys.pop("A", None), keys.pop("B", None)
            )
        keys.setdefault("name", dynamics.name if dynamics.name.isidentifier() else "")
        return cls(**keys, dynamics=dynamics)

    @property
    def states(self) -> int:
        """The number of the plant's states."""
        return len(self.A)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.R)

    @property
    def W(self) -> FloatArray:
        """The covariance of E w in one slot, impulses included."""
        if isinstance(self.E, str):
            raise InputError('with E = "input", W depends on the slot. Take the loop from scenario.loops.')
        return (self.noise_variance + self.impulse_probability * self.impulse_variance) * self.E @ self.E.T

    @property
    def initial_moment(self) -> FloatArray:
        """The expectation of x(0) x(0)'."""
        if self.initial_state is not None:
            return np.outer(self.initial_state, self.initial_state)
        if self.initial_range is not None:
            return np.diag(self.initial_range**2 / 3)
        return self.initial_variance * np.eye(self.states)

    @property
    def operating_point(self) -> tuple[FloatArray, FloatArray]:
        """The absolute state and input from which this loop's states and inputs count."""
        if self.equilibrium:
            return np.array(self.equilibrium["x"]), np.array(self.equilibrium["u"])
        point = np.array(self.dynamics.point) if self.dynamics else np.zeros(self.states + self.inputs)
        return point[: self.states], point[self.states :]

    @property
    def labels(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of the states and of the inputs, which are x1, ... and u1, ... unless they are given."""
        states, inputs = (
            tuple(f"{letter}{i + 1}" for i in range(n)) for letter, n in zip("xu", self.B.shape, strict=True)
        )
        return self.state_names or states, self.input_names or inputs

    @property
    def input_bounds(self) -> FloatArray:
        """(2, inputs): the lowest and the highest input, from the equilibrium's; infinite without a limit."""
        if isinstance(self.input_limit, Mapping):
            return np.array([self.input_limit["low"], self.input_limit["high"]])
        return np.outer(
            [-1, 1], np.full(self.inputs, np.inf) if self.input_limit is None else self.input_limit
        )

    @property
    def link(self) -> GilbertElliott:
        """The loss as a chain. Independent loss is a link that stays good; `by_slot` is taken at its mean."""
        return self._link

    @property
    def by_slot(self) -> FloatArray | None:
        """The chance of a loss in each slot of its cycle, where the loss depends on the slot."""
        return np.array(self.loss.by_slot) if isinstance(self.loss, SlotLoss) else None

    @property
    def limit(self) -> float:
        """The size of a state's entry beyond which the loop has diverged."""
        usual = max(
            np.sqrt(max(1.0, self.initial_moment.max(), self.W.max())), largest_steady_state(self).max()
        )
        return self.state_limit or float(min(1e6 * usual, 1e18))

    @property
    def model(self) -> DesignModel:
        """What the controller is designed for: A and B, with the sensor's filter and the delay worked in."""
        return self._model

    @property
    def departures(self) -> tuple[str, ...]:
        """The ways in which the world differs from the design model."""
        return tuple(dict.fromkeys(filter(None, (KEYS[name].mismatch for name in keys_in_use(self)))))

    def obstacle(self, period: int) -> str | None:
        """Check whether the plant can be stabilised at a period; by its own gain K, if it has one.

        Args:
            period: The slots for which each input is held.

        Returns:
            The reason why not, in words, or None if it can.
        """
        reason = obstacle(self._modes, period)
        return reason or (None if self.K is None else gain_obstacle(self.model, period))

    def steady_state(self, setpoint: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Find where the design model rests at a setpoint. Of several such states, it is the cheapest.

        Args:
            setpoint: (outputs,), or (rows, outputs), counted from the equilibrium.

        Returns:
            The plant's state and its input, both counted from the equilibrium.
        """
        own = tracking_of(self)
        if own is None:
            raise InputError(f'loop "{self.name}" has no key setpoint, which names its outputs.')
        r = np.atleast_1d(np.asarray(setpoint, dtype=float))
        if r.shape[-1] != len(own.C):
            raise InputError(
                f"setpoint has shape {r.shape}, but the loop has {counted(len(own.C), 'output')}."
            )
        return r @ own.X[: self.states].T, r @ own.U.T

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Loop) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(_identity(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Work out anew what was kept, and copy the arrays, which a worker may have mapped from a file."""
        own = {name: value for name, value in state.items() if not name.startswith("_")}
        _store(self, **{name: np.array(v) if isinstance(v, np.ndarray) else v for name, v in own.items()})

    @cached_property
    def _model(self) -> DesignModel:
        if self.continuous:
            raise InputError("a continuous loop has no design model yet. Take the loop from scenario.loops.")
        model = DesignModel(self.A, self.B, self.Q, self.R, self.W, self.initial_moment)
        if self.C is not None and self.measurement_variance is not None:
            model = filtered(model, self.C, self.measurement_variance)
        model = delayed(model, self.delay) if self.delay else model
        return (
            model
            if self.K is None
            else replace(model, K=np.pad(self.K, ((0, 0), (0, model.states - self.K.shape[1]))))
        )

    @cached_property
    def _tracking(self) -> Tracking:
        if self.continuous:
            raise InputError("a continuous loop has no steady states yet. Take the loop from scenario.loops.")
        return tracking(self)

    @cached_property
    def _link(self) -> GilbertElliott:
        if isinstance(self.loss, GilbertElliott):
            return self.loss
        mean = float(np.mean(self.loss.by_slot)) if isinstance(self.loss, SlotLoss) else self.loss
        return GilbertElliott(to_bad=0.0, to_good=1.0, in_good=mean)

    @cached_property
    def _modes(self) -> Modes:
        return unstable_modes(self.A, self.B)


KEYS: dict[str, Key] = {each.name: each.metadata["key"] for each in fields(Loop)}
_OF_ANY_KIND = {name for name, own in KEYS.items() if own.effects & (Effect.LABEL | Effect.GAINS)}


def tracking_of(loop: Loop) -> Tracking | None:
    return loop._tracking if loop.setpoint else None  # noqa: SLF001


def largest_steady_state(loop: Loop) -> FloatArray:
    """Per state of the design model, the size that the setpoints call for."""
    own = tracking_of(loop)
    return np.abs(own.X) @ own.largest if own else np.zeros(loop.states + loop.delay * loop.inputs)


def keys_in_use(loop: Loop) -> list[str]:
    """Those that are neither left out nor 0."""
    return [name for name in KEYS if isinstance(value := getattr(loop, name), np.ndarray) or value]


def difference(first: Loop, second: Loop, effect: Effect, literally: bool = False) -> str | None:
    """The first key with this effect in which two loops differ by more than another machine's rounding."""
    return next(differences(first, second, effect, literally), None)


def differences(first: Loop, second: Loop, effect: Effect, literally: bool = False) -> Iterator[str]:
    """All such keys."""
    for name in (name for name, own in KEYS.items() if effect & own.effects):
        a, b = (
            getattr(loop, name if literally else KEYS[name].compared_by or name) for loop in (first, second)
        )
        if a is b:
            continue
        if isinstance(a, np.ndarray | float) and isinstance(b, np.ndarray | float):
            slack = 1e-8 * np.abs(a).max(where=np.isfinite(a), initial=0)
            if np.shape(a) != np.shape(b) or not np.allclose(a, b, rtol=0, atol=slack):
                yield name
        elif type(a) is not type(b) or a != b:
            yield name


def _identity(loop: Loop) -> tuple[object, ...]:
    return loop.name, loop.terminal_period, digest(loop)


def digest(loop: Loop) -> bytes:
    """Equal for loops of one kind, which differ at most in their labels and their terminal periods."""
    if "_digest" not in vars(loop):
        running = hashlib.sha256()
        for value in (getattr(loop, name) for name in KEYS if name not in _OF_ANY_KIND):
            is_array = isinstance(value, np.ndarray)
            running.update(repr(value.shape).encode() + value.tobytes() if is_array else repr(value).encode())
        vars(loop)["_digest"] = running.digest()
    return bytes(vars(loop)["_digest"])


def changed(loop: L, **checked: Any) -> L:
    """A copy with values that are already checked. It shares the other arrays."""
    other = object.__new__(type(loop))
    same_kind = checked.keys() <= _OF_ANY_KIND  # then what was worked out still holds
    _store(other, **{k: v for k, v in vars(loop).items() if same_kind or not k.startswith("_")} | checked)
    return other


def _store(loop: Loop, **checked: Any) -> None:
    for value in checked.values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
    vars(loop).update(checked)
