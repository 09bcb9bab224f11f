"""The shapes and properties that each of a loop's matrices must have."""

from collections.abc import Sequence

import numpy as np

from stmpc_gym._formats.arrays import array, size
from stmpc_gym._support.errors import InputError, counted, one_of
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import integer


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


def state_vector(field: str, value: object, states: int, per: str = "state") -> FloatArray:
    vector = array(field, value)
    if vector.size != states or max(vector.shape, default=1) != states:
        raise InputError(f"{field} is {size(vector.shape)}, but the loop has {counted(states, per)}.")
    return vector.reshape(states)


def limits(field: str, value: object, count: int | None = None, per: str = "", side: int = 0) -> FloatArray:
    """Sizes above 0, which may be infinite. Given a count, a single one stands for them all.

    With a `side` of 1 or -1 they are limits on that side of 0, or at 0.
    """
    sizes = array(field, value, infinite=True)
    if sizes.size != max(sizes.shape, default=1) or (count and sizes.size not in (1, count)):
        each = f"one for each of {counted(count, per)}" if count else "a flat list"
        raise InputError(f"{field} is {size(sizes.shape)}. Give one number, or {each}.")
    if side and (side * sizes).min() < 0:
        raise InputError(
            f"{field} holds {side * (side * sizes).min():g}, but must be at "
            f"{'least' if side > 0 else 'most'} 0: limits count from the equilibrium."
        )
    if not side and sizes.min() <= 0:
        raise InputError(f"{field} holds {sizes.min():g}, but a limit must be above 0. For none, write inf.")
    return np.resize(sizes, count or sizes.size)


def sizes(field: str, value: object, count: int, per: str) -> FloatArray:
    """Finite numbers from 0 up: one for all, or one each."""
    if (least := array(field, value).min()) < 0:
        raise InputError(f"{field} holds {least:g}, but must not be below 0.")
    return limits(field, value, count, per, side=1)


def indices(field: str, value: object, names: Sequence[str]) -> tuple[int, ...]:
    """Distinct places in a list, each given by its index or by its name."""
    if isinstance(value, str) and value.strip().startswith("["):
        value = array(field, value)
    entries = np.array(value, dtype=object).ravel().tolist()

    def place(entry: object) -> int:
        if isinstance(entry, str) and (entry in names or not entry.strip().isdigit()):
            return names.index(one_of(f"name in {field}", entry, names))
        return integer(f"an entry of {field} (counted from 0)", entry, 0, len(names) - 1)

    places = tuple(map(place, entries))
    if not places or len(set(places)) < len(places):
        raise InputError(f"{field} must list at least one entry, and each only once.")
    return places


def per_output(field: str, value: object, states: int) -> FloatArray:
    """A matrix with one column per state. A flat list is a row, or a column for a one-state plant."""
    matrix = array(field, value)
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if states == 1 else (1, -1))
    if matrix.shape[1] != states:
        raise InputError(
            f"{field} has {counted(matrix.shape[1], 'column')}, but needs one for each of "
            f"{counted(states, 'state')}."
        )
    return matrix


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
    slack, sizes = _rounding(matrix), np.sqrt(np.abs(matrix.diagonal()))
    allowed = 1.01 * (slack + slack.T) + 1e-9 * np.maximum(np.outer(sizes, sizes), np.abs(matrix))
    skew = np.abs(matrix - matrix.T) - allowed
    if skew.max() > 0:
        row, column = divmod(int(skew.argmax()), order)
        raise InputError(
            f"{field} is not symmetric: row {row + 1}, column {column + 1} is {matrix[row, column]:g}, "
            f"but row {column + 1}, column {row + 1} is {matrix[column, row]:g}."
        )
    matrix, slack = (matrix + matrix.T) / 2 + 0.0, np.maximum(slack, slack.T)
    if (least := _least_eigenvalue(matrix)) > (1e-14 if definite else -1e-10):
        return matrix
    raised = matrix + np.diag(slack.diagonal())
    if not definite and matrix.diagonal().min() >= 0:
        sizes = np.sqrt(np.maximum(raised.diagonal(), np.finfo(float).tiny))
        others = (slack - np.diag(slack.diagonal())) * (raised.diagonal() > 0) / sizes[:, None] / sizes
        if _least_eigenvalue(raised) >= -np.linalg.norm(np.minimum(others, 0.3), 2):
            return semidefinite(matrix, np.sqrt(np.where(slack.diagonal() > 0, slack.diagonal(), sizes**2)))
    eigenvalues = np.linalg.eigvalsh(matrix)
    raise InputError(
        f"{field} must be positive {'definite' if definite else 'semidefinite'}, but its eigenvalues "
        "run from "
        f"{eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g} (the least is {least:.3g} with ones on the diagonal)."
    )


def semidefinite(matrix: FloatArray, sizes: FloatArray) -> FloatArray:
    """The nearest semidefinite matrix, with each row and column counted in its size."""
    values, vectors = np.linalg.eigh(matrix / sizes[:, None] / sizes)
    root = vectors * np.sqrt(np.maximum(values, 0)) * sizes[:, None]
    return (root @ root.T + (root @ root.T).T) / 2 + 0.0


def _least_eigenvalue(matrix: FloatArray) -> float:
    """With ones on the diagonal, so that it does not depend on units."""
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        return -1.0
    sizes = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return float(np.linalg.eigvalsh(np.clip(matrix / sizes[:, None] / sizes, -1e30, 1e30))[0])


def _rounding(matrix: FloatArray) -> FloatArray:
    """How far each entry may lie from what was meant, to judge by the digits that it has.

    Whole numbers and short decimals such as 1.1 are taken as meant.
    """
    size = np.abs(matrix)
    slack = size * (len(matrix) * 2.0**-23 if np.array_equal(matrix, matrix.astype(np.float32)) else 0.0)
    with np.errstate(all="ignore"):
        leading = 10.0 ** np.floor(np.log10(np.where(size > 0, size, 1.0)))
        for digits in range(4, 12):  # each entry to this many significant digits
            if _whole(matrix / (unit := leading * 10.0 ** (1 - digits))):
                slack = np.maximum(slack, (size > 0) * unit / 2)
                break
        top = int(np.floor(np.log10(size.max() or 1.0)))
        for place in range(max(min(top - 1, -3), top - 4), top - 12, -1):  # all entries to this decimal place
            if _whole(matrix / 10.0**place):
                return np.maximum(slack, 10.0**place / 2)
    return slack


def _whole(numbers: FloatArray) -> bool:
    return bool((np.abs(numbers - np.rint(numbers)) <= 1e-14 * np.abs(numbers)).all())
