"""Random numbers that depend on the seed, the loop and the slot alone.

Each loop has its own SplitMix64 streams and draws from them in every slot, whatever the actions. A stream
is one integer, so it costs nothing to pass to the kernel, to copy or to pickle.
"""

import math

import numpy as np

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.pointers import Pointer
from stmpc_gym._support.types import FloatArray

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LAYERS = 1024
_TAIL = 4.038849846109505  # where the tail starts, for which the ziggurat's layers close at the top


def _ziggurat() -> tuple[FloatArray, FloatArray]:
    """The right edges of equal-area layers under exp(-x^2 / 2), from the base up, and the curve there."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    edges.append(0.0)
    return np.array(edges), np.array([math.exp(-(edge**2) / 2) for edge in edges])


_EDGES, _HEIGHTS = _ziggurat()


@inline
def derive(key: np.uint64, index: int) -> np.uint64:
    """The index-th output of the stream that starts at `key`; also a key for an independent stream."""
    z = key + _GOLDEN * np.uint64(index + 1)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _bits(stream: Pointer) -> np.int64:
    key = stream[0]
    stream[0] = key + _GOLDEN
    return np.int64(derive(key, np.int64(0)))  # type: ignore[arg-type]


@inline
def uniform(stream: Pointer) -> float:
    """Uniform on [0, 1)."""
    return float((_bits(stream) & (2**53 - 1)) * 2.0**-53)


@inline
def uniform_at(key: np.uint64, index: int) -> float:
    """The index-th `uniform` of the stream that starts at `key`. The others need not be drawn."""
    return float((np.int64(derive(key, index)) & (2**53 - 1)) * 2.0**-53)


@inline
def _candidate(stream: Pointer) -> tuple[np.int64, float]:
    bits = _bits(stream)
    layer = bits & (_LAYERS - 1)
    return layer, ((bits >> 11) + 0.5) * 2.0**-52 * _EDGES[layer]


@inline
def normal(stream: Pointer) -> float:
    """Standard normal, by Marsaglia and Tsang's ziggurat."""
    layer, x = _candidate(stream)
    if abs(x) < _EDGES[layer + 1]:
        return x
    return _normal_at_edge(stream, layer, x)


@no_inline
def _normal_at_edge(stream: Pointer, layer: np.int64, x: float) -> float:
    while abs(x) >= _EDGES[layer + 1]:
        if layer == 0:
            beyond = -math.log(1 - uniform(stream)) / _TAIL
            if beyond * beyond < -2 * math.log(1 - uniform(stream)):
                return math.copysign(_TAIL + beyond, x)
        elif _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(
            -x * x / 2
        ):
            return x
        else:
            layer, x = _candidate(stream)
    return x
