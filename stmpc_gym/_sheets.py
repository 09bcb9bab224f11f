"""Tables as text, Markdown and CSV. A user's text stays text in each."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from textwrap import fill

from rich.cells import cell_len


@dataclass(frozen=True)
class Sheet:
    """A table for reading. Its first `labels` columns are aligned left, the others right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def text(self) -> str:
        widths = [max(map(cell_len, column)) for column in zip(self.header, *self.rows, strict=True)]

        def line(cells: Sequence[str]) -> str:
            gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
            padded = (
                c + g if i < self.labels else g + c for i, (c, g) in enumerate(zip(cells, gaps, strict=True))
            )
            return "  ".join(padded).rstrip()

        return "\n".join(map(line, [self.header, ["-" * width for width in widths], *self.rows]))

    def markdown(self) -> str:
        rule = ["---" if column < self.labels else "---:" for column in range(len(self.header))]
        header, *rows = ([escaped(cell) for cell in row] for row in (self.header, *self.rows))
        return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


Blocks = Sequence[str | Sheet]  # paragraphs and tables


def as_text(blocks: Blocks) -> str:
    """Paragraphs are wrapped, tables never."""

    def wrapped(text: str) -> str:
        return "\n".join(fill(line, 100, break_on_hyphens=False) for line in text.split("\n"))

    return (
        "\n\n".join(block.text() if isinstance(block, Sheet) else wrapped(block) for block in blocks) + "\n"
    )


def as_markdown(blocks: Blocks) -> str:
    parts = (
        b.markdown() if isinstance(b, Sheet) else "\n\n".join(map(escaped, b.split("\n"))) for b in blocks
    )
    return "\n\n".join(parts) + "\n"


def as_csv(header: Sequence[str], rows: Iterable[Sequence[object]], version: int) -> str:
    """CSV at full precision, with a last column that holds the format version."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*map(_cell, header), "format_version"])
    writer.writerows([*map(_cell, row), version] for row in rows)
    return buffer.getvalue()


def escaped(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_\[\]|$~]|^#", r"\\\g<0>", text)


def figure(value: float | None, digits: int = 4, sign: str = "") -> str:
    """A number to `digits` significant digits, in plain notation where that is short."""
    if value is None:
        return "n/a"
    if value == 0:
        return "0"
    if not 1e-3 <= abs(value) < 1e6:
        return f"{value:{sign}.{digits - 2}e}"
    return f"{value:{sign}.{_decimals(value, digits)}f}"


def with_interval(value: float, interval: tuple[float | None, float | None], sign: str = "") -> str:
    """value ± the longer side of its interval, with no more digits than the interval supports."""
    low, high = interval
    if low is None or high is None or low == high:
        return figure(value, sign=sign)
    half = max(high - value, value - low)
    if not 1e-3 <= (size := max(abs(value), half)) < 1e6:
        return f"{value:{sign}.2e} ± {half:.1e}"
    decimals = min(_decimals(size, 4), _decimals(half, 2))
    return f"{value:{sign}.{decimals}f} ± {half:.{decimals}f}"


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def _decimals(value: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(value))))


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )
