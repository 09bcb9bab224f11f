"""The shapes and properties that each of a loop's matrices must have."""

import numpy as np

from stmpc_gym._formats.arrays import array, size
from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.types import FloatArray


def square(field: str, value: object) -> FloatArray:
    matrix = array(field, value)
    if matrix.size == 1:
        return matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{field} is {size(matrix.shape)}, but must be square: one row and column per state."
        )
    return matrix


def per_state(field: str, value: object, states: int) -> FloatArray:
    """A matrix with one row per state. A flat list is a column, or the only row of a one-state plant."""
    matrix = array(field, value)
    if matrix.ndim < 2:
        matrix = matrix.reshape((1, -1) if states == 1 else (-1, 1))
    if len(matrix) != states:
        raise InputError(
            f"{field} has {counted(len(matrix), 'row')}, but A is {states} x {states}. "
            f"{field} needs one row per state."
        )
    return matrix


def state_vector(field: str, value: object, states: int) -> FloatArray:
    vector = array(field, value)
    if vector.size != states or max(vector.shape, default=1) != states:
        raise InputError(f"{field} is {size(vector.shape)}, but the loop has {counted(states, 'state')}.")
    return vector.reshape(states)


def weight(field: str, value: object, order: int, per: str, *, definite: bool) -> FloatArray:
    """A symmetric weight from a number (times identity), a diagonal or a matrix."""
    matrix = array(field, value)
    if matrix.size == 1:  # MATLAB stores a number as 1 x 1
        matrix = matrix.item() * np.eye(order)
    elif matrix.shape in ((order,), (1, order), (order, 1)):
        matrix = np.diag(matrix.ravel())
    if matrix.shape != (order, order):
        raise InputError(
            f"{field} is {size(matrix.shape)}, but the loop has {counted(order, per)}. "
            f"Give a number, a diagonal of {order} or a {order} x {order} matrix."
        )
    skew = np.abs(matrix - matrix.T)
    if skew.max() > 1e-9 * np.abs(matrix).max():
        row, column = divmod(int(skew.argmax()), order)
        raise InputError(
            f"{field} is not symmetric: row {row + 1}, column {column + 1} is {matrix[row, column]:g}, "
            f"but row {column + 1}, column {row + 1} is {matrix[column, row]:g}."
        )
    matrix = (matrix + matrix.T) / 2
    eigenvalues = np.linalg.eigvalsh(matrix)
    if eigenvalues[0] <= 1e-14 * eigenvalues[-1] if definite else eigenvalues[0] < -1e-10 * eigenvalues[-1]:
        raise InputError(
            f"{field} must be positive {'definite' if definite else 'semidefinite'}, "
            f"but its eigenvalues run from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}."
        )
    return matrix + 0.0
