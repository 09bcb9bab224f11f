"""What reports, sweeps and suites share: their columns, their formats, and a record of how to repeat them."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from stmpc_gym._formats.text import unparse
from stmpc_gym._support.errors import counted
from stmpc_gym._support.folders import write_folder
from stmpc_gym._support.storage import versions
from stmpc_gym._support.tables import (
    Blocks,
    Table,
    as_csv,
    as_html,
    as_markdown,
    as_text,
    format_number,
    with_interval,
)
from stmpc_gym._support.types import StrPath
from stmpc_gym.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class Column(NamedTuple):
    """A column of a printed table or of a CSV file, with a cell for each row of a result."""

    name: str
    value: str | Callable[[Any], Any] = ""  # a path of attributes or a function of the row; by default `name`
    ends: str | Callable[[Any], Any] = ""  # the same for its 95 % interval, if it has one
    show: Callable[[Any], str] = format_number  # how a number without an interval is printed
    sign: str = ""  # "+" for a difference
    flagged: bool = False  # whether it is printed with the signs for divergence and for a caveat
    optional: bool = False  # whether it is left out if it is empty or 0 in every row

    def of(self, row: Any) -> Any:
        return _get(self.value or self.name, row)

    def text(self, row: Any) -> str:
        if isinstance(value := self.of(row), str):
            return value
        cell = with_interval(value, _get(self.ends, row), self.sign) if self.ends else self.show(value)
        return ("! " if row.diverged else "? " if row.caveat else "") + cell if self.flagged else cell

    def cells(self, row: Any) -> dict[str, Any]:
        low, high = (self.ends and _get(self.ends, row)) or (None, None)
        return {self.name: self.of(row)} | (
            {f"{self.name}_low": low, f"{self.name}_high": high} if self.ends else {}
        )


def table_of(columns: Sequence[Column], rows: Sequence[Any], labels: int = 1) -> Table:
    kept = _kept(columns, rows)
    return Table([column.name for column in kept], [[c.text(row) for c in kept] for row in rows], labels)


def csv_of(columns: Sequence[Column], rows: Sequence[Any]) -> str:
    kept = _kept(columns, rows)
    cells = [{name: cell for column in kept for name, cell in column.cells(row).items()} for row in rows]
    return as_csv(list(cells[0]), [list(row.values()) for row in cells], FORMAT_VERSION)


def constants(**values: object) -> list[Column]:
    """Columns that are the same in every row."""
    return [Column(name, partial(lambda value, _: value, value)) for name, value in values.items()]


def _kept(columns: Sequence[Column], rows: Sequence[Any]) -> list[Column]:
    return [column for column in columns if not column.optional or any(map(column.of, rows))]


def _get(path: str | Callable[[Any], Any], row: Any) -> Any:
    """A path that meets None on its way gives None."""
    if callable(path):
        return path(row)
    return reduce(lambda part, name: None if part is None else getattr(part, name), path.split("."), row)


class Findings(ABC):
    """A result that prints as a table, in a terminal and in a notebook, and has the four formats."""

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def details(self) -> str:
        """The printed table, followed by all that it leaves out."""
        return as_text(self._blocks(details=True))

    def to_markdown(self, details: bool = True) -> str:
        """Write the tables as Markdown.

        Args:
            details: Add what `details` adds.

        Returns:
            The text.
        """
        return as_markdown(self._blocks(details))

    def _files(self) -> dict[str, bytes]:
        """By the ends of their names."""
        markdown = f"{self.to_markdown()}\n<!-- format_version {FORMAT_VERSION} -->\n"
        return {".csv": self.to_csv().encode(), ".md": markdown.encode(), ".json": self.to_json().encode()}

    def to_json(self) -> str:
        """`to_dict`, as text."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"

    def to_dict(self) -> dict[str, Any]:
        """The JSON document; docs/formats.md lists its keys."""
        return {
            "format_version": FORMAT_VERSION,
            **json.loads(json.dumps(self._content())),
            "versions": versions(),
        }

    @abstractmethod
    def to_csv(self) -> str:
        """The table as CSV, with all digits."""

    @abstractmethod
    def _content(self) -> dict[str, Any]: ...

    @abstractmethod
    def _blocks(self, details: bool = False) -> Blocks: ...


@dataclass(frozen=True, repr=False)
class Study(Findings):
    """Findings on one scenario."""

    scenario: Scenario
    episodes: int
    seed: int  # of the first episode

    _STEM: ClassVar[str]

    def save(self, folder: StrPath, *, overwrite: bool = False) -> None:
        """Write JSON, CSV, Markdown, a plot and the scenario. All of them appear, or none.

        Args:
            folder: Where they go. It is made if it is missing.
            overwrite: Replace an earlier result there.
        """
        from stmpc_gym._plots.style import png

        own = {"-scenario.toml": unparse(self.scenario.to_dict(), ".toml").encode(), ".png": png(self.plot())}
        contents = {self._STEM + end: content for end, content in (self._files() | own).items()}
        write_folder(folder, {name: contents[name] for name in self.files()}, overwrite)

    @classmethod
    def files(cls) -> Sequence[str]:
        """The names that `save` writes."""
        return [f"{cls._STEM}{end}" for end in ("-scenario.toml", ".csv", ".md", ".png", ".json")]

    def _heading(self) -> str:
        scenario = self.scenario
        return (
            f"{scenario.name}: {counted(len(scenario.loops), 'loop')} on "
            f"{counted(scenario.channels, 'channel')}, {counted(self.episodes, 'episode')} of "
            f"{counted(scenario.horizon, 'slot')} from seed {self.seed}."
        )

    def _title(self) -> str:
        return f"{self.scenario.name}, {self.episodes:,} episodes of {self.scenario.horizon:,} slots"

    def _content(self) -> dict[str, Any]:
        scenario = self.scenario
        return {
            "scenario": scenario.name,
            "horizon": scenario.horizon,
            "episodes": self.episodes,
            "seed": self.seed,
        }

    @abstractmethod
    def plot(self) -> "Figure":
        """The result as a matplotlib figure."""
