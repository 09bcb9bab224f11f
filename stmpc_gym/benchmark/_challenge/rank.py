"""Results of the challenge side by side."""

import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.folders import write_folder
from stmpc_gym._support.tables import Blocks, Table, with_interval
from stmpc_gym._support.types import StrPath
from stmpc_gym.benchmark._challenge.entry import Entry, budget_of, label_of, standings_of
from stmpc_gym.benchmark._challenge.rounds import STORED_ROUNDS
from stmpc_gym.benchmark._challenge.standings import REFERENCE, Budget, Standings, difference
from stmpc_gym.benchmark._columns import Column, csv_of, table_of
from stmpc_gym.benchmark._statistics import Interval
from stmpc_gym.benchmark._study import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Row(NamedTuple):
    """One entry at one budget. The differences are in percent, and paired."""

    entry: str
    track: str
    round: str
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

    Its JSON has the `round`, the `episodes` by id, `notes` and `results`. Each result has `entry`, `track`,
    `round`, `steps`, `score`, the `best` entry, and the percentages `vs_best`, `vs_reactive` and
    `vs_adaptive`.

    Attributes:
        entries: By their names in the tables.
        ids: Those that all of them have run.
        budgets: Those that all of them have, or all of one round.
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
        return self._standings.figure(is_standard=not self._notes())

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
        return csv_of([*columns, Column("round")], self._rows())

    def _content(self) -> dict[str, Any]:
        return {
            "round": ", ".join(dict.fromkeys(entry.round for entry in self.entries.values())),
            "episodes": self.episodes,
            "results": [row._asdict() for row in self._rows()],
            "notes": self._notes(),
        }

    def _blocks(self, details: bool = False) -> Blocks:
        return [
            f"Cost per slot over {REFERENCE}, by the decisions that an agent has trained for on the network. "
            f"A score is the geometric mean over the networks, and lower is "
            f"better. {self._standings.coverage()}",
            self._scores(),
            "Percent above the best entry and above two baselines, in the same episodes:",
            self._differences(),
            *self._notes(),
        ]

    @cached_property
    def _standings(self) -> Standings:
        return standings_of(self.entries, self.episodes, _shared_budgets(list(self.entries.values())))

    def _rows(self) -> list[_Row]:
        board = self._standings.board
        rows = []
        for budget in self._standings.budgets:
            ranked = board.ranked((name, budget) for name in self.entries if (name, budget) in board.costs)
            for key in ranked:
                name = key[0]
                row = _Row(
                    name,
                    self.entries[name].track,
                    self.entries[name].round,
                    budget.steps,
                    *board.score(key),
                    ranked[0][0],
                    *board.percent_above(key, ranked[0]),
                    *board.percent_above(key, "reactive"),
                    *board.percent_above(key, "adaptive"),
                )
                rows.append(row)
        return rows

    def _scores(self) -> Table:
        rows = [
            [name, track, *(with_interval(panel.ratio, panel.interval) if panel else "" for panel in panels)]
            for name, track, panels in self._standings.in_order()
        ]
        return Table(["policy", "track", *self._standings.headings()], rows, labels=2)

    def _differences(self) -> Table:
        columns = [
            Column("entry"),
            Column(
                "decisions", lambda row: "none" if STORED_ROUNDS[row.round].trains_on else f"{row.steps:,}"
            ),
        ]
        return table_of([*columns, *map(difference, ("best", "reactive", "adaptive"))], self._rows())

    def _notes(self) -> list[str]:
        unusual = [name for name, entry in self.entries.items() if not entry.standard]
        if not unusual:
            return []
        return [
            f"Not standard: {', '.join(unusual)}. The tables have what all results share: "
            f"{counted(len(self.ids), 'id')}, with at least "
            f"{counted(min(self.episodes.values()), 'episode')} each."
        ]


def rank(results: Iterable[Entry | StrPath]) -> Ranking:
    """Set results of the challenge side by side, on the ids, budgets and episodes that they share.

    Args:
        results: Each an `Entry`, or the path of its folder or of its `entry.json`. Those of the zero-shot
            round have had no decisions on the network, and stand beside the budgets of the unseen round.

    Returns:
        Their scores and their paired differences. It prints as two tables, and `plot()` draws it.
    """
    given = [results] if isinstance(results, Entry | str | PathLike) else list(results)
    entries = [each if isinstance(each, Entry) else Entry.load(each) for each in given]
    if not entries:
        raise InputError("there is no result to rank.")
    if len({(*STORED_ROUNDS[entry.round].tasks, entry.tuning) for entry in entries}) > 1:
        described = "; ".join(
            f"{entry.name} is of the {entry.round} round{' with --tuning' if entry.tuning else ''}"
            for entry in entries
        )
        raise InputError(f"these results have other episodes, so they cannot be compared: {described}.")
    ids = [env_id for env_id in entries[0].ids if all(env_id in entry.ids for entry in entries)]
    budgets = _shared_budgets(entries)
    if not ids or len({budget.is_on_the_network for budget in budgets}) < len(
        {each.round for each in entries}
    ):
        raise InputError(
            f"these results have no {'budget' if ids else 'id'} in common, so they cannot be compared."
        )
    episodes = {env_id: min(entry.costs(env_id).shape[1] for entry in entries) for env_id in ids}
    return Ranking(_named(entries), tuple(ids), tuple(budget.steps for budget in budgets), episodes)


def _shared_budgets(entries: Sequence[Entry]) -> list[Budget]:
    """List the budgets that all entries of a round have, for each round."""
    by_round: dict[str, set[Budget]] = {}
    for entry in entries:
        own = {budget_of(entry, steps) for steps in entry.budgets}
        by_round[entry.round] = by_round.get(entry.round, own) & own
    return sorted(set().union(*by_round.values()))


def _named(entries: Sequence[Entry]) -> dict[str, Entry]:
    """Label each result, and number those that would be alike."""
    named: dict[str, Entry] = {}
    for entry in entries:
        base = label_of(entry)
        name, number = base, 1
        while name in named:
            number += 1
            name = f"{base} ({number})"
        named[name] = entry
    return named
