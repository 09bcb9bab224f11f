"""Vectors and matrices from lists, arrays and MATLAB literals."""

import re
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, counted, shown
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import MAX_MAGNITUDE, real

MAX_STATES = 500  # also inputs and disturbances, per loop
_DECIMAL_COMMA = re.compile(r"\d,\d")


def array(field: str, value: Any, longest: int = MAX_STATES) -> FloatArray:
    """A finite real number, vector or matrix, from lists, an array, a sparse matrix or a MATLAB literal."""
    if isinstance(value, str):
        value = _literal(field, value)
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
    if not np.isfinite(result).all():
        raise InputError(f"{field} holds NaN or infinity. Every entry must be finite.")
    if np.abs(result).max() > MAX_MAGNITUDE:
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
                f"{field} has {counted(len(value[0]), 'number')} in row 1, but {len(row)} in "
                f"row {index + 1}. "
                "Rows must be equally long, and decimals take a point, not a comma."
            )
    check_shape(field, (len(value), len(value[0])), longest)
    return np.array([[real(entry, item) for item in row] for row in value])


def _literal(field: str, literal: str) -> str | list[str] | list[list[str]]:
    """Split a MATLAB literal such as "[1 0; 1 1]" into its entries. Nothing is evaluated."""
    body = literal.strip().removesuffix(";").rstrip()
    if not (body.startswith("[") and body.endswith("]")):
        return body
    rows = []
    for line in re.split(r"[;\n]", body[1:-1]):
        entries = re.split(r"\s*,\s*|\s+", " ".join(line.split()).removesuffix(",").strip())
        # "1,0" separates entries, unless the row also separates by blanks or the digits read as decimals.
        if _DECIMAL_COMMA.search(line) and re.search(r"\d,?\s+[-+.\d]|\d,0\d", line):
            raise InputError(
                f"{field} has the row {shown(line.strip())}, where a comma may be a decimal comma. "
                "Write decimals with a point, and separate all entries in the same way."
            )
        if entries != [""]:
            rows.append(entries)
    return rows[0] if len(rows) == 1 else rows
