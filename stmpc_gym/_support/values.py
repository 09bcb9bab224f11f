"""Numbers, names and nested tables as people write them, turned into checked values."""

import inspect
import math
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, shown

MAX_MAGNITUDE = 1e15  # of any number in a scenario; keeps every product of a few of them finite
_DECIMAL_COMMA = re.compile(r"\d,\d")
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}
MAX_NESTING = 16
TOO_DEEP = f"values are nested deeper than the limit of {MAX_NESTING} levels."


def number(field: str, value: object, low: float = 0.0, high: float = MAX_MAGNITUDE) -> float:
    result = real(field, value)
    if not low <= result <= high:  # NaN fails too
        raise InputError(f"{field} is {result:g}, but must be a finite number from {low:g} to {high:g}.")
    return result


def positive(field: str, value: object) -> float:
    result = number(field, value)
    if result == 0:
        raise InputError(f"{field} is 0, but must be above 0.")
    return result


def integer(field: str, value: object, low: int, high: int) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    result: Any = value if is_whole else real(field, value)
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


def real(field: str, value: object) -> float:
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


def read_only(*arrays: object) -> None:
    """Protect arrays that are shared through a cache. Anything that is no array is passed over."""
    for array in arrays:
        if isinstance(array, np.ndarray):
            array.flags.writeable = False


def unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    table = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"duplicate key {shown(key)}: it is given twice. Keep one of them.")
        table[key] = value
    return table


def check_depth(value: Any, depth: int) -> None:
    if depth >= MAX_NESTING:
        raise InputError(TOO_DEEP)
    if not isinstance(value, dict | list):
        return
    for item in value.values() if isinstance(value, dict) else value:
        if isinstance(item, dict | list):
            check_depth(item, depth + 1)


def folded_key(key: object) -> str:
    """Spell a key so that case, hyphens and blanks make no difference."""
    return re.sub(r"[-\s]", "_", str(key).strip().lower())


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """Get a signature without evaluating its annotations, which may name what only a type checker imports."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.FORWARDREF)
    return inspect.signature(function)
