"""Numbers, names and matrices as people write them, turned into checked values."""

import math
import re
import unicodedata
from numbers import Integral, Real
from typing import Any

import numpy as np

from stmpc_gym._errors import InputError, counted, shown
from stmpc_gym._types import FloatArray
from stmpc_gym.scenario._limits import MAX_MAGNITUDE, MAX_STATES, MAX_WAIT

_DECIMAL_COMMA = re.compile(r"\d,\d")
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}


def number(field: str, value: object, low: float = 0.0, high: float = MAX_MAGNITUDE) -> float:
    result = _real(field, value)
    if not low <= result <= high:  # NaN fails too
        raise InputError(f"{field} is {result:g}, but must be a finite number from {low:g} to {high:g}.")
    return result


def positive(field: str, value: object) -> float:
    result = number(field, value)
    if result == 0:
        raise InputError(f"{field} is 0, but must be above 0.")
    return result


def whole(field: str, value: object, low: int, high: int) -> int:
    result = value if isinstance(value, Integral) and not isinstance(value, bool) else _real(field, value)
    if isinstance(result, float) and not result.is_integer():
        raise InputError(f"{field} is {shown(value)}, but must be a whole number.")
    if not low <= int(result) <= high:
        raise InputError(f"{field} is {shown(value)}, but must be from {low:,} to the limit of {high:,}.")
    return int(result)


def flag(field: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value.strip().lower() in _TRUTH:
        return _TRUTH[value.strip().lower()]
    raise InputError(f"{field} is {shown(value)}, but must be true or false.")


def text(field: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{field} is {shown(value)}, but must be text. Put it in quotes.")
    if len(value) > 1000 or any(unicodedata.category(char) in ("Cc", "Cs") for char in value.strip()):
        raise InputError(
            f"{field} is {shown(value)}, but must be one line of at most 1,000 characters "
            "with no control characters."
        )
    return value.strip()


def wait_set(waits: object, max_wait: object) -> tuple[int, ...] | None:
    """The ascending waits that `waits` or `max_wait` gives, or None if neither is given."""
    if waits is not None and max_wait is not None:
        raise InputError("both waits and max_wait are given. Keep one of them.")
    if max_wait is not None:
        return tuple(range(1, whole("max_wait", max_wait, 1, MAX_WAIT) + 1))
    if waits is None:
        return None
    entries = array("waits", waits, longest=MAX_WAIT)
    if entries.ndim != 1:
        raise InputError("waits must be a flat list, such as [1, 2, 4]. For 1 up to N, write max_wait = N.")
    result = sorted(whole("an entry of waits", entry, 1, MAX_WAIT) for entry in entries.tolist())
    if len(set(result)) < len(result):
        raise InputError(f"waits names a wait twice: {shown(result)}.")
    return tuple(result)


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
        return np.array(_real(field, value))
    check_shape(field, (len(value),), longest)
    entry = f"an entry of {field}"
    if not any(isinstance(row, sequences) for row in value):
        return np.array([_real(entry, item) for item in value])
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
    return np.array([[_real(entry, item) for item in row] for row in value])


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


def _real(field: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        if _DECIMAL_COMMA.search(value):
            raise InputError(
                f"{field} is {shown(value)}, which may hold a decimal comma. "
                "Write decimals with a point, with no thousands separator, and lists in brackets."
            )
        top, slash, bottom = value.replace("\N{MINUS SIGN}", "-").partition("/")
        try:
            return float(top) / float(bottom) if slash else float(top)
        except (ValueError, ZeroDivisionError):
            pass
    elif isinstance(value, Real) and not isinstance(value, bool):
        try:
            return float(value)
        except OverflowError:
            return math.inf
    raise InputError(f"{field} is {shown(value)}, but must be a real number.")
