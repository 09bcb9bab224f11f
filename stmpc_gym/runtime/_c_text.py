"""Numbers and users' text as C."""

import textwrap
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike


def reals(values: ArrayLike, single: bool) -> str:
    """Constants that raise no warning in a compiler: within range, and not so small that they round to 0."""
    kind: type[np.floating] = np.float32 if single else np.float64
    limits = np.finfo(kind)
    numbers = np.clip(np.ravel(values), -float(limits.max) / 4, float(limits.max) / 4).astype(kind)
    return ", ".join(f"{number if abs(number) >= limits.tiny else 0.0!s}{'f' * single}" for number in numbers)


def literal(text: str) -> str:
    """A string literal that is also safe inside a comment: all but the plainest characters are escaped."""
    escaped = (
        chr(b) if (chr(b).isalnum() and b < 128) or chr(b) in " _-.,:()" else f"\\{b:03o}"
        for b in text.encode()
    )
    return f'"{"".join(escaped)}"'


def block(lines: Iterable[str]) -> str:
    """The inside of an initialiser. Lines of numbers are wrapped; those that end in a comment are not."""
    wrapped = (
        f"    {line}"
        if line.endswith("*/")
        else textwrap.fill(line, 110, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
        for line in lines
    )
    return "{\n" + "\n".join(wrapped) + "\n}"
