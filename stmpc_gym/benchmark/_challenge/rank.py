"""Results of the challenge side by side."""

import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from stmpc_gym._plots.picture import Standing
from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.folders import write_folder
from stmpc_gym._support.tables import Blocks, Table, with_interval
from stmpc_gym._support.types import StrPath
from stmpc_gym.benchmark._challenge.entry import Entry
from stmpc_gym.benchmark._challenge.rounds import ROUNDS, TRACKS
from stmpc_gym.benchmark._challenge.standings import Board, CostsById, figure_of
from stmpc_gym.benchmark._columns import Column, csv_of
from stmpc_gym.benchmark._statistics import Interval
from stmpc_gym.benchmark._study import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Row(NamedTuple):
    """One entry at one budget. The differences are in percent, and paired."""

    entry: str
    track: str
    steps: int
    score: float
    score_ci: Interval
    best: str  # the entry with the lowest score at this budget
    vs_best: float
    vs_best_ci: Interval
    vs_reactive: float
    vs_reactive_ci: Interval
    vs_adaptive: float
    vs_adaptive_ci: Interval


@dataclass(frozen=True, repr=False)
class Ranking(Findings):
    """What `rank` found. Print it for the tables.

    Attributes:
        entries: By their names in the tables.
        ids: Those that all of them have run.
        budgets: Those that all of them have.
        episodes: By id, how many all of them were scored on.
    """

    entries: dict[str, Entry]
    ids: tuple[str, ...]
    budgets: tuple[int, ...]
    episodes: dict[str, int]

    @staticmethod
    def files() -> Sequence[str]:
        """The names that `save` writes."""
        return [f"ranking.{end}" for end in ("csv", "md", "json", "tex", "png", "pdf")]

    def save(self, folder: StrPath, *, overwrite: bool = False) -> None:
        """Write the tables as CSV, Markdown, JSON and LaTeX, and the figure as PNG and PDF.

        Args:
            folder: Where they go. It is made if it is missing.
            overwrite: Replace an earlier ranking there.
        """
        from stmpc_gym._plots.style import png

        figure = self.plot()
        pdf = io.BytesIO()
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        contents = self._files() | {
            ".tex": self.to_latex().encode(),
            ".png": png(figure, dpi=200),
            ".pdf": pdf.getvalue(),
        }
        write_folder(folder, {f"ranking{end}": content for end, content in contents.items()}, overwrite)

    def plot(self) -> "Figure":
        """The scores with their intervals, as a matplotlib figure."""
        return figure_of(
            self._board(),
            self._standings(),
            self.budgets,
            "Not the standard protocol" if self._notes() else "",
        )

    def to_latex(self) -> str:
        """Both tables as LaTeX. They need the package booktabs."""
        return "\n\n".join(table.latex() for table in (self._scores(), self._differences())) + "\n"

    def to_csv(self) -> str:
        columns = [
            *map(Column, ("entry", "track", "steps")),
            Column("score", ends="score_ci"),
            Column("best"),
        ]
        columns += [Column(name, ends=f"{name}_ci") for name in ("vs_best", "vs_reactive", "vs_adaptive")]
        return csv_of(columns, self._rows())

    def _content(self) -> dict[str, Any]:
        return {
            "round": next(iter(self.entries.values())).round,
            "episodes": self.episodes,
            "results": [row._asdict() for row in self._rows()],
            "notes": self._notes(),
        }

    def _blocks(self, details: bool = False) -> Blocks:
        board = self._board()
        seeds = min(
            len(costs) for name in self.entries for costs in self._costs(name, self.budgets[-1]).values()
        )
        return [
            f"Cost per slot over {board.reference}. A score is the geometric mean over the "
            f"{'networks' if board.is_sample else 'tasks'}, and lower is better. {board.coverage(seeds)}",
            self._scores(),
            "Percent above the best entry and above two baselines, in the same episodes:",
            self._differences(),
            *self._notes(),
        ]

    def _board(self) -> Board:
        first = next(iter(self.entries.values()))
        baselines = {
            env_id: {name: costs[: self.episodes[env_id]] for name, costs in first.baselines[env_id].items()}
            for env_id in self.ids
        }
        return Board(ROUNDS[first.round], baselines)

    def _costs(self, name: str, steps: int) -> CostsById:
        entry = self.entries[name].at(steps)
        return {env_id: entry.costs(env_id)[:, : self.episodes[env_id]] for env_id in self.ids}

    def _standings(self) -> list[Standing]:
        """List the entries by track and score, and then the baselines."""
        board = self._board()
        found = [
            board.standing(name, entry.track, {steps: self._costs(name, steps) for steps in self.budgets})
            for name, entry in self.entries.items()
        ]
        found.sort(key=lambda standing: (TRACKS.index(standing.track), standing.panels[-1].ratio))
        return found + board.baseline_standings(self.budgets)

    def _rows(self) -> list[_Row]:
        board = self._board()
        rows = []
        for steps in self.budgets:
            costs = {name: self._costs(name, steps) for name in self.entries}
            scores = {name: board.score(each) for name, each in costs.items()}
            ranked = sorted(scores, key=lambda name: scores[name].value)
            for name in ranked:
                vs_best = (
                    (0.0, (0.0, 0.0))
                    if name == ranked[0]
                    else board.percent_above(costs[name], costs[ranked[0]])
                )
                row = _Row(
                    name,
                    self.entries[name].track,
                    steps,
                    scores[name].value,
                    scores[name].interval,
                    ranked[0],
                    *vs_best,
                    *board.percent_above(costs[name], board.baseline("reactive")),
                    *board.percent_above(costs[name], board.baseline("adaptive")),
                )
                rows.append(row)
        return rows

    def _scores(self) -> Table:
        board = self._board()
        tasks = 0 if board.is_sample else len(self.ids)  # their columns have no room for intervals
        rows = []
        for name, track, panels in self._standings():
            cells = [_short(panel.ratio) for panel in panels[:tasks]]
            cells += [with_interval(panel.ratio, panel.interval) for panel in panels[tasks:]]
            rows.append([name, track, *cells])
        return Table(["policy", "track", *board.headings(self.budgets)], rows, labels=2)

    def _differences(self) -> Table:
        columns = [
            Column(f"vs {name}", f"vs_{name}", f"vs_{name}_ci", sign="+")
            for name in ("best", "reactive", "adaptive")
        ]
        rows = [
            [row.entry, f"{row.steps:,}", *(column.text(row) for column in columns)] for row in self._rows()
        ]
        return Table(["entry", "decisions", *(column.name for column in columns)], rows)

    def _notes(self) -> list[str]:
        unusual = [name for name, entry in self.entries.items() if not entry.standard]
        if not unusual:
            return []
        return [
            f"Not standard: {', '.join(unusual)}. The tables have what all results share: "
            f"{counted(len(self.ids), 'id')}, with at least "
            f"{counted(min(self.episodes.values()), 'episode')} each."
        ]


def _short(ratio: float) -> str:
    """Write two decimals, or fewer for a large ratio."""
    return f"{ratio:.{max(0, min(2, 2 - math.floor(math.log10(ratio))))}f}"


def rank(results: Iterable[Entry | StrPath]) -> Ranking:
    """Set results of the challenge side by side, on the ids, budgets and episodes that they share.

    Args:
        results: Of one round: each an `Entry`, or the path of its folder or of its `entry.json`.

    Returns:
        Their scores and their paired differences. It prints as two tables, and `plot()` draws it.
    """
    given = [results] if isinstance(results, Entry | str | PathLike) else list(results)
    entries = [each if isinstance(each, Entry) else Entry.load(each) for each in given]
    if not entries:
        raise InputError("there is no result to rank.")
    if len({(entry.round, entry.tuning) for entry in entries}) > 1:
        described = "; ".join(
            f"{entry.name} is of the {entry.round} round{' with --tuning' if entry.tuning else ''}"
            for entry in entries
        )
        raise InputError(f"these results have other episodes, so they cannot be compared: {described}.")
    ids = [env_id for env_id in entries[0].ids if all(env_id in entry.ids for entry in entries)]
    budgets = [steps for steps in entries[0].budgets if all(steps in entry.budgets for entry in entries)]
    if not ids or not budgets:
        raise InputError(
            f"these results have no {'budget' if ids else 'id'} in common, so they cannot be compared."
        )
    episodes = {env_id: min(entry.costs(env_id).shape[1] for entry in entries) for env_id in ids}
    return Ranking(_named(entries), tuple(ids), tuple(budgets), episodes)


def _named(entries: Sequence[Entry]) -> dict[str, Entry]:
    """Name each result after its file and its settings, and number those that would be alike."""
    named: dict[str, Entry] = {}
    for entry in entries:
        base = " ".join([entry.name, *(f"{key}={value}" for key, value in entry.settings.items())])
        name, number = base, 1
        while name in named:
            number += 1
            name = f"{base} ({number})"
        named[name] = entry
    return named
