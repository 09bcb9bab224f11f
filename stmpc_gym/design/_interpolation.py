"""Linear interpolation on a grid of one or two axes, for the value iterations."""

import numpy as np

from stmpc_gym._support.types import FloatArray, IntArray


def corners(cells: FloatArray, shape: tuple[int, ...]) -> tuple[IntArray, FloatArray]:
    """The flat indices of the grid points around each position, and their weights: (corners, ...) each.

    `cells`, (axes, ...), counts positions in grid points. Beyond the grid, its edge stands in.
    """
    places, weights = np.zeros((1, *cells.shape[1:]), np.intp), np.ones((1, *cells.shape[1:]), cells.dtype)
    for along, size in zip(cells, shape, strict=False):
        along = np.clip(along, 0, size - 1)
        low = np.minimum(along.astype(np.intp), size - 2)
        share, places = along - low.astype(cells.dtype), places * size + low
        places = np.concatenate([places, places + 1])
        weights = np.concatenate([weights * (1 - share), weights * share])
    return places, weights
