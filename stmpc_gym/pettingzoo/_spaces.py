"""Action spaces whose `sample` takes the mask of the waits, as PettingZoo's loops pass it."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Tuple


class _MaskedBox(Box):
    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        action = super().sample(probability=probability)
        if mask is not None and np.any(mask):
            action[0] = (2 * self.np_random.choice(np.flatnonzero(mask)) + 1) / len(mask) - 1
        return action


class _MaskedTuple(Tuple):
    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return super().sample((mask, None) if isinstance(mask, np.ndarray) else mask, probability)


def masked(space: Any) -> Any:
    if isinstance(space, Box):
        return _MaskedBox(space.low, space.high, dtype=np.float32)
    return _MaskedTuple(space.spaces) if isinstance(space, Tuple) else space
