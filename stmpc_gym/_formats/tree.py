"""What holds for nested dicts and lists, whichever syntax they came from."""

import re
from collections.abc import Iterable
from typing import Any

from stmpc_gym._support.errors import InputError, shown

MAX_NESTING = 16
TOO_DEEP = f"values are nested deeper than the limit of {MAX_NESTING} levels."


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
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        if isinstance(item, dict | list):
            check_depth(item, depth + 1)


def folded_key(key: object) -> str:
    """The same for all spellings of a key."""
    return re.sub(r"[-\s]", "_", str(key).strip().lower())
