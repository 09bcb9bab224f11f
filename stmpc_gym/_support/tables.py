"""Tables as text, Markdown, HTML, LaTeX and CSV. A user's text stays text in each."""

import csv
import html
import io
import math
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from textwrap import wrap

from rich.cells import cell_len, chop_cells

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, it would start an argument
    "*": "{*}",
    "-": "{-}",  # two would make a dash
    "±": r"$\pm$",
}


@dataclass(frozen=True)
class Table:
    """A table for reading. Its first `labels` columns are aligned left, the others right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def width(self) -> int:
        return sum(self._widths()) + 2 * (len(self.header) - 1)

    def text(self, width: int | None = None) -> str:
        """Write the table in at most `width` columns, or the terminal's. Long labels are wrapped.

        Numbers are never cut and no column is dropped, as they would be in a narrow table of rich.
        """
        widths = self._widths()
        for _ in range(self.width() - (width or terminal_width())):
            widest = max(range(self.labels), key=lambda column: widths[column])
            if widths[widest] > 8:
                widths[widest] -= 1
        rule = ["-" * width for width in widths]
        return "\n".join(line for row in (self.header, rule, *self.rows) for line in self._lines(row, widths))

    def _lines(self, cells: Sequence[str], widths: Sequence[int]) -> Iterator[str]:
        """Lay out one row, which takes several lines if a cell is wrapped."""
        for parts in zip_longest(*map(_wrapped, cells, widths), fillvalue=""):
            padded = []
            for column, part in enumerate(parts):
                gap = " " * (widths[column] - cell_len(part))
                padded.append(part + gap if column < self.labels else gap + part)
            yield "  ".join(padded).rstrip()

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            parts = []
            for column, cell in enumerate(cells):
                side = "left" if column < self.labels else "right"
                parts.append(f'<{tag} style="text-align: {side}">{_html(cell)}</{tag}>')
            return f"<tr>{''.join(parts)}</tr>"

        body = "\n".join(row(cells, "td") for cells in self.rows)
        return f"<table>\n<thead>{row(self.header, 'th')}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"

    def without(self, *names: str) -> "Table":
        kept = [column for column, name in enumerate(self.header) if name not in names]
        header, *rows = ([row[column] for column in kept] for row in (self.header, *self.rows))
        return Table(header, rows, sum(column < self.labels for column in kept))

    def _widths(self) -> list[int]:
        return [max(map(cell_len, column)) for column in zip(self.header, *self.rows, strict=True)]

    def markdown(self) -> str:
        rule = ["---" if column < self.labels else "---:" for column in range(len(self.header))]
        header, *rows = (
            [escaped(cell).replace("\n", "<br>") for cell in row] for row in (self.header, *self.rows)
        )
        return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))

    def latex(self) -> str:
        """Write a tabular with the rules of the package booktabs."""
        sides = "l" * self.labels + "r" * (len(self.header) - self.labels)
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.rows))
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", header, r"\midrule", *rows, r"\bottomrule"]
        return "\n".join([*lines, r"\end{tabular}"])


Blocks = Sequence[str | Table]  # paragraphs and tables


def terminal_width() -> int:
    return max(shutil.get_terminal_size().columns, 40)


def as_text(blocks: Blocks) -> str:
    def paragraph(text: str) -> str:
        width = min(terminal_width(), 100)
        return "\n".join(part for line in text.split("\n") for part in _wrapped(line, width))

    parts = [block.text() if isinstance(block, Table) else paragraph(block) for block in blocks]
    return "\n\n".join(parts) + "\n"


def as_html(blocks: Blocks) -> str:
    parts = (b.html() if isinstance(b, Table) else f"<p>{_html(b)}</p>" for b in blocks)
    # The classes keep a notebook from reading $...$ in a name as a formula.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def as_markdown(blocks: Blocks) -> str:
    parts: list[str] = []
    for block in blocks:
        parts += [block.markdown()] if isinstance(block, Table) else map(_paragraph, block.split("\n"))
    return "\n\n".join(parts) + "\n"


def as_csv(header: Sequence[str], rows: Iterable[Sequence[object]], version: int) -> str:
    """Write CSV at full precision, with a last column that holds the format version."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*map(_cell, header), "format_version"])
    writer.writerows([*map(_cell, row), version] for row in rows)
    return buffer.getvalue()


def escaped(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_\[\]|$~]|^#", r"\\\g<0>", text)


def _paragraph(text: str) -> str:
    """Escape a paragraph, which unlike a cell could also start a list or be a rule."""
    return re.sub(r"^(\d+(?=[.)](?:\s|$))|(?=[-+]))", r"\1\\", escaped(text))


def format_number(value: float | None, digits: int = 4, sign: str = "") -> str:
    """Write a number to `digits` significant digits, in plain notation where that is short."""
    if value is None:
        return "n/a"
    if value == 0:
        return "0"
    if not 1e-3 <= abs(value) < 1e6:
        return f"{value:{sign}.{digits - 2}e}"
    return f"{value:{sign}.{_decimals(value, digits)}f}"


def with_interval(value: float, interval: tuple[float | None, float | None], sign: str = "") -> str:
    """Write value ± the longer side of its interval, with no more digits than the interval supports.

    An interval whose sides differ much is written by its two ends.
    """
    low, high = interval
    if low is None or high is None or low == high:
        return format_number(value, sign=sign)
    half = max(high - value, value - low)
    if half > 1.25 * min(high - value, value - low) + 1e-9 * abs(value):
        middle, start, end = (format_number(each, 3, sign) for each in (value, low, high))
        return f"{middle} ({start} to {end})"
    size = max(abs(value), half)
    if not 1e-3 <= size < 1e6:
        return f"{value:{sign}.2e} ± {half:.1e}"
    decimals = min(_decimals(size, 4), _decimals(half, 2))
    return f"{value:{sign}.{decimals}f} ± {half:.{decimals}f}"


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def _wrapped(text: str, width: int) -> list[str]:
    if cell_len(text) <= width:
        return [text]
    return [part for line in wrap(text, width, break_on_hyphens=False) for part in chop_cells(line, width)]


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _html(text: str) -> str:
    return html.escape(text).replace("\n", "<br>")


def _decimals(value: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(value))))


def _cell(value: object) -> object:
    """Prepare a CSV cell. An apostrophe keeps a spreadsheet from running text that starts like a formula."""
    if isinstance(value, float):
        return float(value)  # NumPy's own would follow its print options
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value
