"""What a benchmark report and a sweep share: their formats, and a record of how to repeat them."""

import json
import platform
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, ClassVar

from stmpc_gym._errors import counted
from stmpc_gym._sheets import Blocks, as_markdown, as_text
from stmpc_gym._storage import write_folder
from stmpc_gym._types import StrPath
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._document import to_document
from stmpc_gym.scenario._syntax import unparse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


def versions(*extra: str) -> dict[str, str]:
    packages = ("stmpc-gym", "gymnasium", "numpy", "scipy", "numba", *extra)
    return {"python": platform.python_version(), **{package: version(package) for package in packages}}


@dataclass(frozen=True, repr=False)
class Study(ABC):
    scenario: Scenario
    episodes: int
    seed: int  # of the first episode

    _STEM: ClassVar[str]

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def to_markdown(self) -> str:
        return as_markdown(self._blocks())

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"

    def to_dict(self) -> dict[str, Any]:
        """The JSON document; docs/formats.md lists its keys."""
        return {
            "format_version": FORMAT_VERSION,
            "scenario": self.scenario.name,
            "horizon": self.scenario.horizon,
            "episodes": self.episodes,
            "seed": self.seed,
            **json.loads(json.dumps(self._content())),
            "versions": versions(),
        }

    def save(self, folder: StrPath, *, overwrite: bool = False) -> None:
        """Write JSON, CSV, Markdown, a plot and the scenario. Each file appears whole or not at all."""
        from stmpc_gym._plotting import png

        contents = [
            unparse(to_document(self.scenario), ".toml").encode(),
            self.to_csv().encode(),
            f"{self.to_markdown()}\n<!-- format_version {FORMAT_VERSION} -->\n".encode(),
            png(self.plot()),
            self.to_json().encode(),
        ]
        write_folder(folder, dict(zip(self._files(), contents, strict=True)), overwrite)

    @classmethod
    def _files(cls) -> Sequence[str]:
        return [f"{cls._STEM}{end}" for end in ("-scenario.toml", ".csv", ".md", ".png", ".json")]

    def _heading(self) -> str:
        scenario = self.scenario
        return (
            f"Scenario {scenario.name}: {counted(len(scenario.loops), 'loop')} on "
            f"{counted(scenario.channels, 'channel')}, {counted(self.episodes, 'episode')} of "
            f"{counted(scenario.horizon, 'slot')} from seed {self.seed}."
        )

    @abstractmethod
    def to_csv(self) -> str: ...

    @abstractmethod
    def plot(self) -> "Figure": ...

    @abstractmethod
    def _content(self) -> dict[str, Any]: ...

    @abstractmethod
    def _blocks(self) -> Blocks: ...
