"""What the observation of samples holds, and where."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from stmpc_gym._kernel.controller.observation import BOUND
from stmpc_gym._kernel.controller.samples import SLOTS, SampleForm, Sizes, sizes_of
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._layout import MaskedLayout, checked_observation


@dataclass(frozen=True)
class DecodedSamples:
    """An observation of samples in the plants' own units. A batch puts its axis in front of each shape.

    Attributes:
        loop: (), the index of the loop that decides.
        present: (loops,), false for a row that is only padding.
        turn: (), the loops per channel: the period at which they could take turns.
        ages: (loops,), the slots since the last received sample. For the deciding loop, above 0 means a loss.
        countdowns: (loops,), the slots to the next transmission.
        waits: (loops,), the slots from the last decision to that transmission.
        samples: (loops, states), the last that were received; padded with zeros.
        inputs: (loops, inputs), as they are held.
        setpoints: (loops, outputs). It has no columns unless a loop has a `setpoint`.
        mask: (waits,), true where an action is feasible.
        remaining: (), the share of the episode that is left. It is exactly 1 at slot 0 only.
    """

    loop: IntArray
    present: BoolArray
    turn: FloatArray
    ages: IntArray
    countdowns: IntArray
    waits: IntArray
    samples: FloatArray
    inputs: FloatArray
    setpoints: FloatArray
    mask: BoolArray
    remaining: FloatArray


class SampleLayout(MaskedLayout):
    """Says what `observation="samples"` holds: a row per loop, then the mask and the time that is left.

    Args:
        network: A scenario. Or the `Sizes` of `AnyNetwork-v1`, where action a is the wait a + 1.

    Attributes:
        size: The length of an observation.
        sizes: What it has room for.
        waits: The wait that each action stands for, in slots.
        columns: By name, the slice of a row: `present`, `deciding`, `turn`, `age`, `countdown`, `wait`,
            `sample`, `input` and `setpoint`. All are squashed, and times are in units of 16 slots.
        mask: The slice of the mask.
        remaining: The slice of the share of the episode that is left.
    """

    def __init__(self, network: Scenario | Sizes) -> None:
        if isinstance(network, Scenario):
            self.waits = network.waits
            self.form = SampleForm(sizes_of(network)._replace(waits=len(self.waits)), by_wait=False)
        else:
            self.waits = tuple(range(1, network.waits + 1))
            self.form = SampleForm(network, by_wait=True)
        self.sizes = self.form.sizes
        self.size = self.form.size
        self.columns = self.form.columns
        self.remaining = slice(self.size - 1, self.size)
        self.mask = slice(self.size - 1 - len(self.waits), self.size - 1)

    def space(self) -> Any:
        """The observation space, a Box."""
        low, high = np.zeros(self.size, np.float32), np.ones(self.size, np.float32)
        self.rows(low)[:, self.columns["sample"].start :] = -BOUND
        self.rows(high)[:, self.columns["turn"].start :] = BOUND
        return Box(low, high, dtype=np.float32)

    def rows(self, observation: Any) -> Any:
        """View an observation as its rows, for an encoder that all loops share.

        Args:
            observation: (..., size), an array of NumPy or a tensor of torch.

        Returns:
            (..., loops, width), of the same kind.
        """
        shape = *observation.shape[:-1], self.sizes.loops, self.form.width
        return observation[..., : self.mask.start].reshape(shape)

    def decode(self, observation: ArrayLike) -> DecodedSamples:
        """Turn an observation into named arrays in the plants' units.

        Args:
            observation: (size,), or (batch, size).

        Returns:
            Its parts.
        """
        flat = checked_observation(observation, self.size)
        rows = self.unsquash(self.rows(flat))
        parts = {name: rows[..., column] for name, column in self.columns.items()}

        def slots(name: str) -> IntArray:
            return np.rint(SLOTS * parts[name][..., 0]).astype(np.int64)

        return DecodedSamples(
            loop=parts["deciding"][..., 0].argmax(axis=-1),
            present=parts["present"][..., 0] > 0.5,
            turn=SLOTS * parts["turn"][..., 0, 0],
            ages=slots("age"),
            countdowns=slots("countdown"),
            waits=slots("wait"),
            samples=parts["sample"],
            inputs=parts["input"],
            setpoints=parts["setpoint"],
            mask=flat[..., self.mask] > 0.5,
            remaining=flat[..., self.remaining.start].astype(np.float64),
        )
