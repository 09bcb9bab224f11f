"""What the observation holds, and where."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from stmpc_gym._kernel.controller.observation import BOUND, observation_slices
from stmpc_gym._kernel.memory import end_to_end
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym.scenario import Scenario


@dataclass(frozen=True)
class DecodedObservation:
    """An observation in the plants' own units. A batch puts its axis in front of each shape.

    Attributes:
        loop: (), the index of the loop that decides.
        sample: (most states of any loop,), its sample, or its prediction if that was lost; padded with zeros.
        predictions: (all loops' states,), each loop's last received sample, run on without noise.
        inputs: (all loops' inputs,), as they are held.
        ages: (loops,), the slots since the last received sample.
        countdowns: (loops,), the slots to the next transmission.
        mask: (waits,), true where a wait is feasible.
        remaining: (), the share of the episode that is left. It is exactly 1 at slot 0 only.
        surprises: (loops, 2), the last sample's normalised innovation squared, and a fading mean of those. It
            has no rows where the world is the design model.
        delivery: (waits,), the chance that the deciding loop's next sample arrives. Empty unless a loop has
            `loss.by_slot`.
        steady_states: (all loops' states,), those that the controller aims at, counted from the equilibrium.
            The sample and the predictions count from them. Empty unless a loop has a `setpoint`.
        steady_inputs: (all loops' inputs,), the same for the inputs.
    """

    loop: IntArray
    sample: FloatArray
    predictions: FloatArray
    inputs: FloatArray
    ages: IntArray
    countdowns: IntArray
    mask: BoolArray
    remaining: FloatArray
    surprises: FloatArray = field(default_factory=lambda: np.empty((0, 2)))
    delivery: FloatArray = field(default_factory=lambda: np.empty(0))
    steady_states: FloatArray = field(default_factory=lambda: np.empty(0))
    steady_inputs: FloatArray = field(default_factory=lambda: np.empty(0))


class MaskedLayout:
    """What the layouts of all observations with a mask share."""

    _BOUND = BOUND
    size: int
    mask: slice

    def as_batch(self, observation: ArrayLike) -> Observation:
        """Check an observation, and give it a batch's shape.

        Args:
            observation: (size,), or (batch, size).

        Returns:
            (batch, size), in float32.
        """
        return as_rows(checked_observation(observation, self.size, self._BOUND))

    def masks(self, observations: Observation, narrowed: ArrayLike | None = None) -> BoolArray:
        """Read the feasible actions.

        Args:
            observations: (batch, size), as the environment gives them.
            narrowed: (batch, waits), false for further actions to rule out.

        Returns:
            (batch, waits), true where a wait is feasible.
        """
        masks = observations[:, self.mask] > 0.5
        if narrowed is not None:
            if np.size(narrowed) != masks.size:
                raise InputError(f"action_masks has shape {np.shape(narrowed)}, but needs {masks.shape}.")
            masks &= np.asarray(narrowed, dtype=bool).reshape(masks.shape)
            if not masks.any(axis=1).all():
                raise InputError("action_masks allows none of the actions that the observation allows.")
        return masks

    @staticmethod
    def squash(values: ArrayLike) -> FloatArray:
        """Compress values as an observation does. Up to 2 they stay, and beyond that each doubling adds 1.

        Args:
            values: Of any shape.

        Returns:
            The same shape, within plus or minus 64.
        """
        x = np.asarray(values, dtype=np.float64)
        fraction, exponent = np.frexp(np.abs(x))
        return np.where(np.abs(x) <= 2, x, np.copysign(np.minimum(exponent - 1 + 2 * fraction, BOUND), x))

    @staticmethod
    def unsquash(values: ArrayLike) -> FloatArray:
        """Undo `squash`.

        Args:
            values: Squashed values, of any shape.

        Returns:
            The same shape, in their own units.
        """
        y = np.asarray(values, dtype=np.float64)
        size = np.abs(y)
        doublings = np.maximum(size.astype(np.int32) - 1, 0)
        return np.copysign(np.ldexp(size - doublings, doublings), y)


class ObservationLayout(MaskedLayout):
    """Says what the flat observation holds, and decodes it.

    It has a slice for each field of `DecodedObservation`, under the same name.

    Args:
        scenario: The network.

    Attributes:
        size: The length of an observation.
        waits: The wait that each action stands for, in slots.
        channels: The samples that fit into one slot.
        states_of: Per loop, the slice of its part of the decoded `predictions`.
        inputs_of: The same for the decoded `inputs`.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._longest_wait, parts = scenario.waits[-1], observation_slices(scenario)
        self.states_of = end_to_end([loop.model.states for loop in scenario.loops])
        self.inputs_of = end_to_end([loop.inputs for loop in scenario.loops])
        self.waits = tuple(scenario.waits)
        self.channels = scenario.channels
        self.size = max(part.stop for part in parts.values())
        vars(self).update(parts)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> slice: ...

    def space(self) -> Any:
        """The observation space, a Box."""
        low, high = np.zeros(self.size, dtype=np.float32), np.ones(self.size, dtype=np.float32)
        low[self.sample.start : self.inputs.stop] = -BOUND
        high[self.sample.start : self.ages.stop] = high[self.surprises] = BOUND
        low[self.steady_states.start :], high[self.steady_states.start :] = -BOUND, BOUND
        return Box(low, high, dtype=np.float32)

    def decode(self, observation: ArrayLike) -> DecodedObservation:
        """Turn an observation into named arrays in the plants' units.

        Args:
            observation: (size,), or (batch, size).

        Returns:
            Its parts.
        """
        flat = checked_observation(observation, self.size)
        surprises = self.unsquash(flat[..., self.surprises])
        return DecodedObservation(
            loop=flat[..., self.loop].argmax(axis=-1),
            sample=self.unsquash(flat[..., self.sample]),
            predictions=self.unsquash(flat[..., self.predictions]),
            inputs=self.unsquash(flat[..., self.inputs]),
            ages=self._slots(self.unsquash(flat[..., self.ages])),
            countdowns=self._slots(flat[..., self.countdowns]),
            mask=flat[..., self.mask] > 0.5,
            remaining=flat[..., self.remaining.start].astype(np.float64),
            surprises=surprises.reshape(*flat.shape[:-1], surprises.shape[-1] // 2, 2),
            delivery=flat[..., self.delivery].astype(np.float64),
            steady_states=self.unsquash(flat[..., self.steady_states]),
            steady_inputs=self.unsquash(flat[..., self.steady_inputs]),
        )

    def _slots(self, shares: FloatArray | Observation) -> IntArray:
        return np.rint(shares * self._longest_wait).astype(np.int64)


def checked_observation(observation: ArrayLike, size: int, bound: float = BOUND) -> Observation:
    """One observation of this size, or a batch of them."""
    try:
        flat = np.asarray(observation, dtype=np.float32)
    except (TypeError, ValueError):
        raise InputError(
            f"the observation is a {type(observation).__name__}, but must be an array. "
            "Note that reset returns (observation, info)."
        ) from None
    if flat.ndim not in (1, 2) or flat.shape[-1] != size:
        raise InputError(
            f"the observation has shape {flat.shape}, but this scenario's has ({size},), "
            f"or (n, {size}) in a batch. Is it from another scenario?"
        )
    if not -bound <= flat.min(initial=0) <= flat.max(initial=0) <= bound:
        raise InputError("the observation holds NaN, or a value outside the observation space.")
    return flat


def as_rows(observations: Observation) -> Observation:
    """Checked observations as the kernel takes them."""
    return np.require(observations.reshape(-1, observations.shape[-1]), requirements=["C", "W", "A", "E"])
