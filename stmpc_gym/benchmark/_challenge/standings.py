"""Results of the challenge on a scoreboard: the rows of their tables, and their figure."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from stmpc_gym._plots.picture import Mark, Standing
from stmpc_gym.benchmark._challenge.rounds import TRACKS
from stmpc_gym.benchmark._columns import Column
from stmpc_gym.benchmark._scoreboard import Scoreboard
from stmpc_gym.benchmark._statistics import Interval, mean_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REFERENCE = "the periodic schedule's"


class Budget(NamedTuple):
    """The decisions that an agent has trained for."""

    is_on_the_network: bool  # that it is scored on; or else they were on others
    steps: int

    @property
    def heading(self) -> str:
        return f"{self.steps:,} decisions" if self.is_on_the_network else "no decisions"


class Row(NamedTuple):
    """An entry at one budget, on one id or on all. The differences are in percent, and paired."""

    id: str
    cost: float
    cost_ci: Interval
    ratio: float
    ratio_ci: Interval
    vs_reactive: float
    vs_reactive_ci: Interval
    best_baseline: str
    vs_best_baseline: float
    vs_best_baseline_ci: Interval
    vs_adaptive: float
    vs_adaptive_ci: Interval
    steps: int
    decisions: float  # the mean of its runs


def difference(name: str) -> Column:
    """Make the printed column of a percentage, such as `vs_reactive`."""
    return Column(f"vs {name}", f"vs_{name}", f"vs_{name}_ci", sign="+")


@dataclass(frozen=True)
class Standings:
    """On the board, an entry has the key (name, budget), and a baseline has its name."""

    board: Scoreboard
    tracks: Mapping[str, str]  # by entry
    budgets: Sequence[Budget]
    baselines: Sequence[str]

    def row(self, name: str, budget: Budget, env_id: str | None, decisions: float) -> Row:
        """Make a row. That of all ids is called "score", and has no cost."""
        board, key = self.board, (name, budget)
        cost: Any = float(board.costs[key][env_id].mean()) if env_id else ""
        cost_ci: Any = mean_interval(board.costs[key][env_id]) if env_id else ""
        best = board.ranked(self.baselines, env_id)[0]
        return Row(
            env_id or "score",
            cost,
            cost_ci,
            *board.score(key, env_id),
            *board.percent_above(key, "reactive", env_id),
            best,
            *board.percent_above(key, best, env_id),
            *board.percent_above(key, "adaptive", env_id),
            budget.steps,
            decisions,
        )

    def coverage(self) -> str:
        return self.board.coverage(key for key in self.board.costs if isinstance(key, tuple))

    def headings(self) -> list[str]:
        return [budget.heading for budget in self.budgets]

    def in_order(self) -> list[Standing]:
        """List the entries by track and score, and then the baselines, which are alike at all budgets."""
        entries = [
            Standing(name, track, [self._mark((name, budget)) for budget in self.budgets])
            for name, track in self.tracks.items()
        ]
        entries.sort(
            key=lambda each: (TRACKS.index(each.track), [mark for mark in each.panels if mark][-1].ratio)
        )
        baselines = [
            Standing(name, "baseline", [self._mark(name)] * len(self.budgets))
            for name in self.board.ranked(self.baselines)
        ]
        return entries + baselines

    def figure(self, is_standard: bool) -> "Figure":
        from stmpc_gym._plots.results import challenge_figure  # matplotlib is slow to import

        title = "" if is_standard else "Not the standard protocol"
        return challenge_figure(title, self.headings(), self.in_order(), REFERENCE)

    def _mark(self, key: Hashable) -> Mark | None:
        if key not in self.board.costs:  # an entry of the other round
            return None
        by_network = [self.board.score(key, env_id).value for env_id in self.board.tasks]
        return Mark(*self.board.score(key), by_network)
