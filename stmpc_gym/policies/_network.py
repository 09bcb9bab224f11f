"""A trained agent's neural network, in NumPy."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, Observation
from stmpc_gym.simulation import Features

Layer = tuple[NDArray[np.float32], NDArray[np.float32]]  # weight (outputs, inputs), bias (outputs,)


class Network:
    """Layers with ReLU between them, from all features to a score per wait.

    If `per_wait`, they map one wait's features and the rest to that wait's score.
    """

    def __init__(self, layers: Sequence[Layer], features: Features, actions: int, per_wait: bool) -> None:
        self._actions = actions
        self._blocks = features.per_wait if per_wait else 0  # the features that each wait has to itself
        width = features.size - self._blocks * (actions - 1)
        outputs = 1 if per_wait else actions
        for weight, bias in layers:
            if bias.ndim != 1 or weight.shape != (len(bias), width):
                raise InputError(
                    f"a layer's weights have shape {weight.shape}, but must take {width} inputs."
                )
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                raise InputError("a layer's weights hold NaN or infinity.")
            width = len(bias)
        if not layers or width != outputs:
            raise InputError(f"the network must end in a layer of {outputs} outputs.")
        self._layers = [(np.ascontiguousarray(weight.T), bias) for weight, bias in layers]

    def __call__(self, features: Observation, masks: BoolArray | None) -> NDArray[np.float32]:
        """Score the waits, with minus infinity where a mask is given and rules the wait out."""
        (weight, bias), *others = self._layers
        if not self._blocks:
            scores = _forward(features @ weight + bias, others)
            return scores if masks is None else np.where(masks, scores, -np.inf)
        scores = np.full((len(features), self._actions), -np.inf, np.float32)
        split = self._blocks * self._actions
        rows, actions = np.nonzero(np.ones_like(scores) if masks is None else masks)
        of_wait = features[:, :split].reshape(len(features), self._blocks, -1)[rows, :, actions]
        shared = features[:, split:] @ weight[self._blocks :] + bias
        scores[rows, actions] = _forward(of_wait @ weight[: self._blocks] + shared[rows], others)[:, 0]
        return scores


def _forward(values: NDArray[np.float32], layers: Sequence[Layer]) -> NDArray[np.float32]:
    for weight, bias in layers:
        values = np.maximum(values, 0, out=values) @ weight
        values += bias
    return values
