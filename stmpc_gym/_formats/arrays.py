"""Vectors and matrices from lists, arrays and MATLAB literals."""

from typing import Any

import numpy as np

from stmpc_gym._formats.literals import parse_literal
from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import MAX_MAGNITUDE, real

MAX_STATES = 500  # also inputs and disturbances, per loop


def array(field: str, value: Any, longest: int = MAX_STATES, *, infinite: bool = False) -> FloatArray:
    """A finite real number, vector or matrix, from lists, an array, a sparse matrix or a MATLAB literal."""
    if isinstance(value, str):
        value = parse_literal(field, value, longest)
    if hasattr(value, "shape"):
        check_shape(field, value.shape, longest)
        result = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if result.dtype.kind == "c" and not result.imag.any():
            result = result.real
        if result.dtype.kind not in "biuf":
            raise InputError(f"{field} holds {result.dtype} values, but must hold real numbers.")
    else:
        result = _from_lists(field, value, longest)
    result = np.array(result, dtype=np.float64, order="C")
    if result.size == 0:
        raise InputError(f"{field} is empty.")
    bounded = np.where(np.isinf(result), 0.0, result) if infinite else result
    if not np.isfinite(bounded).all():
        raise InputError(f"{field} holds NaN or infinity. Every entry must be finite.")
    if np.abs(bounded).max() > MAX_MAGNITUDE:
        raise InputError(f"{field} has an entry beyond the limit of {MAX_MAGNITUDE:g}. Use other units.")
    result += 0.0  # -0.0 becomes 0.0, so that equal arrays have equal bytes
    return result


def check_shape(field: str, shape: tuple[int, ...], longest: int = MAX_STATES) -> None:
    if len(shape) > 2:
        raise InputError(f"{field} has {len(shape)} dimensions, but a matrix has two.")
    if max(shape, default=0) > longest:
        raise InputError(f"{field} is {size(shape)}; the limit is {longest:,} rows and columns.")


def size(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return f"{shape[0]} x {shape[1]}"
    return f"a flat list of {counted(shape[0], 'number')}" if shape else "a single number"


def _from_lists(field: str, value: Any, longest: int) -> FloatArray:
    sequences: Any = list | tuple | range | np.ndarray
    if not isinstance(value, sequences):
        return np.array(real(field, value))
    check_shape(field, (len(value),), longest)
    entry = f"an entry of {field}"
    if not any(isinstance(row, sequences) for row in value):
        return np.array([real(entry, item) for item in value])
    for index, row in enumerate(value):
        if not isinstance(row, sequences):
            raise InputError(f"{field} mixes rows and bare numbers. Write each row as a list.")
        if len(row) != len(value[0]):
            raise InputError(
                f"{field} has {counted(len(value[0]), 'number')} in row 1, but {len(row)} in row "
                f"{index + 1}. Rows must be equally long, and decimals take a point, not a comma."
            )
    check_shape(field, (len(value), len(value[0])), longest)
    return np.array([[real(entry, item) for item in row] for row in value])
