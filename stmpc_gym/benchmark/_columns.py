"""A result's columns, from which both its printed table and its CSV file are made."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from stmpc_gym._support.tables import Table, as_csv, format_number, with_interval
from stmpc_gym.benchmark._flags import sign_of

FORMAT_VERSION = 2  # of reports, sweeps and suites


class Column(NamedTuple):
    """A column of a printed table or of a CSV file, with a cell for each row of a result."""

    name: str
    value: str | Callable[[Any], Any] = ""  # a path of attributes or a function of the row; by default `name`
    ends: str | Callable[[Any], Any] = ""  # the same for its 95 % interval, if it has one
    show: Callable[[Any], str] = format_number  # how a number without an interval is printed
    sign: str = ""  # "+" for a difference
    flagged: bool = False  # whether it is printed with the sign for the row's flags
    optional: bool = False  # whether it is left out if it is empty or 0 in every row

    def of(self, row: Any) -> Any:
        return _get(self.value or self.name, row)

    def text(self, row: Any) -> str:
        """Give its cell of a printed table."""
        value = self.of(row)
        if isinstance(value, str):
            return value
        cell = with_interval(value, _get(self.ends, row), self.sign) if self.ends else self.show(value)
        return sign_of(row.flags) + cell if self.flagged else cell

    def cells(self, row: Any) -> dict[str, Any]:
        """Give its cells of a CSV file, by their headers."""
        cells = {self.name: self.of(row)}
        if self.ends:
            low, high = _get(self.ends, row) or (None, None)
            cells |= {f"{self.name}_low": low, f"{self.name}_high": high}
        return cells


FLAGS = Column("flags", lambda row: " ".join(row.flags))


def table_of(columns: Sequence[Column], rows: Sequence[Any], labels: int = 1) -> Table:
    kept = _kept(columns, rows)
    return Table([column.name for column in kept], [[c.text(row) for c in kept] for row in rows], labels)


def csv_of(columns: Sequence[Column], rows: Sequence[Any], version: int = FORMAT_VERSION) -> str:
    kept = _kept(columns, rows)
    cells = [{name: cell for column in kept for name, cell in column.cells(row).items()} for row in rows]
    return as_csv(list(cells[0]), [list(row.values()) for row in cells], version)


def constants(**values: object) -> list[Column]:
    """Make columns that are the same in every row."""

    def constant(name: str, value: object) -> Column:
        return Column(name, lambda row: value)

    return [constant(name, value) for name, value in values.items()]


def _kept(columns: Sequence[Column], rows: Sequence[Any]) -> list[Column]:
    return [column for column in columns if not column.optional or any(map(column.of, rows))]


def _get(path: str | Callable[[Any], Any], row: Any) -> Any:
    """Follow a path of attributes, or call a function. A path that meets None on its way gives None."""
    if callable(path):
        return path(row)
    value = row
    for name in path.split("."):
        value = None if value is None else getattr(value, name)
    return value
