"""The simplest good scheduler that sees only its samples."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._stamp import stamped

# These were tuned on the practice networks, by baselines/sample_rule.py.
USUAL = {"fading": 0.5, "length": 0.84, "power": 0.51, "relative": 0.85}
_FIRST_SIZE = 0.3


class Memory(NamedTuple):
    sizes: FloatArray  # (batch, loops)
    longest: IntArray  # (batch,) wait that has been feasible so far


class SampleRule(Policy):
    """A loop waits less when its last samples were large, or its sample is lost. It uses no model.

    A loop's size is a fading mean of its samples' mean square, so the rule expects states of about size 1.
    The newest has half of the weight. Its urgency is v = size ** 0.51, and it takes the feasible wait nearest
    to 0.84 T mean(v) ** 0.85 / v, or after a loss the soonest. T is the loops per channel. Where the longest
    wait is over twice that, samples are dear, and T and the shortest wait that it takes grow with the excess.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        control: The gains, as in `Policy`.
    """

    observation = "samples"
    numbers = USUAL

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
    ) -> tuple[IntArray, Any]:
        batch, masks = self._read(observation, action_masks)
        actions, memory = decide(self.layout, self.numbers, batch, masks, state)
        return stamped(actions.reshape(np.shape(observation)[:-1]), self._law), memory


def decide(
    layout: Any, numbers: dict[str, float], observations: Observation, masks: BoolArray, memory: Memory | None
) -> tuple[IntArray, Memory]:
    seen = layout.decode(observations)
    own = np.arange(len(masks)), seen.loop
    sizes, longest = memory or Memory(np.full(seen.ages.shape, _FIRST_SIZE), np.zeros(len(masks), np.int64))
    is_new = (seen.remaining == 1) & (seen.loop == 0)
    sizes = np.where(is_new[:, None], _FIRST_SIZE, sizes)
    longest = np.maximum(longest * ~is_new, (seen.mask * layout.waits).max(axis=1))

    sample, is_lost = seen.samples[own], seen.ages[own] > 0
    square = (sample**2).sum(axis=1) / np.count_nonzero(sample, axis=1).clip(1)
    sizes[own] += np.where(is_lost, 0, numbers["fading"] * (square - sizes[own]))

    # Waits that are much longer than a turn are offered where samples are dear.
    usual = np.maximum(longest - seen.turn, seen.turn)
    urgencies = (sizes + 1e-3) ** numbers["power"]
    others = urgencies.mean(axis=1, where=seen.present) ** numbers["relative"]
    wanted = np.where(is_lost, 1, numbers["length"] * usual * others / urgencies[own])
    distances = np.abs(np.log(layout.waits / np.maximum(wanted, usual - seen.turn)[:, None]))
    return np.where(masks, distances, np.inf).argmin(axis=1), Memory(sizes, longest)
