"""Setting costs against a round's baselines: ratios, scores and paired differences."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stmpc_gym._catalog.ids import IDS
from stmpc_gym._plots.picture import Mark, Standing
from stmpc_gym._support.types import FloatArray
from stmpc_gym.benchmark._challenge.rounds import Round
from stmpc_gym.benchmark._score import Score, ratio_of, score_of
from stmpc_gym.benchmark._statistics import Interval, mean_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CostsById = Mapping[str, FloatArray]  # each is (training seeds, episodes)


class Row(NamedTuple):
    """A policy on one id, or on all. The differences are in percent, and paired."""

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


class Board(NamedTuple):
    """A round's rules, with its baselines' costs on some of its ids."""

    rules: Round
    baselines: Mapping[str, Mapping[str, Sequence[float]]]  # by id and name

    @property
    def is_sample(self) -> bool:
        """Whether the ids stand for networks in general, so that none of them matters by itself."""
        return self.rules.errors == "sample"

    @property
    def reference(self) -> str:
        return "the periodic schedule's" if self.is_sample else "best-periodic's"

    def coverage(self, seeds: int) -> str:
        """Say what the intervals cover."""
        if self.is_sample:
            return "The 95 % intervals are over the networks."
        if seeds == 1:
            return "The 95 % intervals are over episodes alone: one seed says nothing of how training varies."
        return "The 95 % intervals are over training seeds and episodes."

    def baseline(self, name: str) -> dict[str, FloatArray]:
        return {env_id: np.array([costs[name]]) for env_id, costs in self.baselines.items()}

    def score(self, costs: CostsById, against: CostsById | None = None) -> Score:
        """Score costs against others in the same episodes, or else against the periodic schedule's."""
        reference = against or self.baseline(self.rules.reference)
        return score_of([(costs[env_id], reference[env_id]) for env_id in self.baselines], self.rules.errors)

    def percent_above(self, costs: CostsById, against: CostsById) -> tuple[float, Interval]:
        _, value, (low, high) = self.score(costs, against)
        interval = (None, None) if low is None or high is None else (100 * (low - 1), 100 * (high - 1))
        return 100 * (value - 1), interval

    def row(self, env_id: str, costs: FloatArray, steps: int, decisions: float) -> Row:
        others = {name: np.array([self.baselines[env_id][name]]) for name in self.rules.baselines}

        def above(name: str) -> tuple[float, Interval]:
            scale = 100 / others[name].mean()
            return float(scale * costs.mean() - 100), mean_interval(scale * costs, scale * others[name])

        best = min(others, key=lambda name: others[name].mean())
        return Row(
            env_id,
            float(costs.mean()),
            mean_interval(costs),
            *ratio_of(costs, others[self.rules.reference]),
            *above("reactive"),
            best,
            *above(best),
            *above("adaptive"),
            steps,
            decisions,
        )

    def total(self, costs: CostsById, steps: int, decisions: float) -> Row:
        """Make the row of the score, with blanks where a column does not apply."""
        blank: Any = ""
        _, score, interval = self.score(costs)
        reactive = self.percent_above(costs, self.baseline("reactive"))
        adaptive = self.percent_above(costs, self.baseline("adaptive"))
        return Row(
            "score",
            blank,
            blank,
            score,
            interval,
            *reactive,
            blank,
            blank,
            blank,
            *adaptive,
            steps,
            decisions,
        )

    def headings(self, budgets: Sequence[int]) -> list[str]:
        """Name the panels of a standing."""
        if self.is_sample:
            return [f"{steps:,} decisions" for steps in budgets]
        return [*(IDS[env_id].scenario for env_id in self.baselines), "score"]

    def standing(self, name: str, track: str, by_budget: Mapping[int, CostsById]) -> Standing:
        """Sum a policy up: by budget for a sample of networks, and otherwise by task."""
        if self.is_sample:
            scores = [self.score(costs) for costs in by_budget.values()]
            panels = [
                Mark(score.value, score.interval, [ratio.value for ratio in score.ratios]) for score in scores
            ]
            return Standing(name, track, panels)
        costs = by_budget[max(by_budget)]
        score = self.score(costs)
        panels = []
        for env_id, ratio in zip(self.baselines, score.ratios, strict=True):
            by_seed = costs[env_id].mean(axis=1) / costs[env_id].mean() * ratio.value
            panels.append(Mark(ratio.value, ratio.interval, by_seed.tolist()))
        return Standing(name, track, [*panels, Mark(score.value, score.interval, [])])

    def baseline_standings(self, budgets: Sequence[int]) -> list[Standing]:
        """List the baselines, the best first. They need no training, so all budgets are alike."""
        found = [
            self.standing(name, "baseline", dict.fromkeys(budgets, self.baseline(name)))
            for name in self.rules.baselines
        ]
        return sorted(found, key=lambda standing: standing.panels[-1].ratio)


def figure_of(
    board: Board, standings: Sequence[Standing], budgets: Sequence[int], title: str = ""
) -> "Figure":
    from stmpc_gym._plots.results import challenge_figure  # matplotlib is slow to import

    part = "a network" if board.is_sample else "a training seed"
    return challenge_figure(title, board.headings(budgets), standings, board.reference, part)
