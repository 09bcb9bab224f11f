"""What reports, sweeps and suites share: their formats, and a record of how to repeat them."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from stmpc_gym._formats.text import unparse
from stmpc_gym._support.errors import counted
from stmpc_gym._support.folders import write_folder
from stmpc_gym._support.storage import versions
from stmpc_gym._support.tables import (
    Blocks,
    as_html,
    as_markdown,
    as_text,
)
from stmpc_gym._support.types import StrPath
from stmpc_gym.benchmark._columns import FORMAT_VERSION
from stmpc_gym.design import with_gains_stated
from stmpc_gym.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        """Give the contents of its text files, by the ends of their names."""
        markdown = f"{self.to_markdown()}\n<!-- format_version {FORMAT_VERSION} -->\n"
        return {".csv": self.to_csv().encode(), ".md": markdown.encode(), ".json": self.to_json().encode()}

    def to_json(self) -> str:
        """`to_dict`, as text."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"

    def to_dict(self) -> dict[str, Any]:
        """The JSON document."""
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

        contents = self._files()
        contents["-scenario.toml"] = unparse(with_gains_stated(self.scenario).to_dict(), ".toml").encode()
        contents[".png"] = png(self.plot())
        write_folder(folder, {self._STEM + end: content for end, content in contents.items()}, overwrite)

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
