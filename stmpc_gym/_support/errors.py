"""The error for a user's mistake, and helpers that word it."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import groupby


class InputError(ValueError):
    """Bad input. The message says where it is, what is wrong and how to fix it."""


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def shown(value: object) -> str:
    """Quote a value for a message: short, and on one line."""
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def unknown(what: str, name: object, known: Collection[str]) -> InputError:
    """Make the error for a name that is not among `known`, with the nearest one that is."""
    by_lower = {option.lower(): option for option in known}
    nearest = get_close_matches(str(name).lower()[:100], by_lower, n=1, cutoff=0.5)
    hint = f' Did you mean "{by_lower[nearest[0]]}"?' if nearest else ""
    return InputError(f"unknown {what} {shown(name)}.{hint} Known: {', '.join(known)}.")


def one_of(what: str, name: str, known: Collection[str]) -> str:
    """Check that `name` is among `known`, and return it."""
    if not isinstance(name, str) or name not in known:
        raise unknown(what, name, known)
    return name


def listed(numbers: Iterable[int]) -> str:
    """List numbers for a report, with long runs shortened: 4 (x8), 6, 6."""
    parts = []
    for number, run in groupby(numbers):
        length = len(list(run))
        parts += [f"{number} (x{length})"] if length > 3 else [str(number)] * length
    return ", ".join(parts)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def warn(message: str) -> None:
    """Tell the user of something that is not an error. The warning points at their own line."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("stmpc_gym"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
