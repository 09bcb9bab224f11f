"""What `suite` finds, for one policy or for several."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from stmpc_gym._catalog.ids import SUITE
from stmpc_gym._support.errors import one_of
from stmpc_gym._support.folders import write_folder
from stmpc_gym._support.tables import Blocks, Table, as_csv
from stmpc_gym._support.types import StrPath
from stmpc_gym.benchmark._columns import FLAGS, FORMAT_VERSION, Column, constants, csv_of, table_of
from stmpc_gym.benchmark._flags import Flag, in_words
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._scoreboard import Estimate, Scoreboard, in_percent
from stmpc_gym.benchmark._statistics import Interval
from stmpc_gym.benchmark._study import Findings

_REFERENCE = ("best-periodic",)  # its key on the scoreboard, which no row's name can equal


@dataclass(frozen=True)
class IdResult:
    """A policy on one id."""

    id: str
    episodes: int
    cost: float
    cost_ci: Interval
    best_periodic: float
    ratio: float  # of the two costs
    ratio_ci: Interval
    training_seeds: int
    diverged: float = 0.0  # these three are as in `Result`
    control: str = ""
    flags: tuple[str, ...] = ()
    network: str = ""  # with the actuator, as a report's table shows it


_CSV = [
    *map(Column, ("id", "episodes", "cost", "best_periodic")),
    Column("ratio", ends="ratio_ci"),
    *map(Column, ("training_seeds", "network")),
    FLAGS,
]


class _Saved(Findings):
    def save(self, folder: StrPath, *, overwrite: bool = False) -> None:
        """Write CSV, Markdown and JSON. All of them appear, or none.

        Args:
            folder: Where they go. It is made if it is missing.
            overwrite: Replace an earlier result there.
        """
        write_folder(folder, {f"suite{end}": content for end, content in self._files().items()}, overwrite)

    @staticmethod
    def files() -> Sequence[str]:
        """The names that `save` writes."""
        return ["suite.csv", "suite.md", "suite.json"]


@dataclass(frozen=True, repr=False)
class Suite(_Saved):
    """What `suite` found. Print it for the table.

    In JSON, each id also has `cost_ci`, `ratio_ci`, `diverged`, `control` and `network`.

    Attributes:
        policy: Its name.
        score: The geometric mean of the ids' ratios. Below 1 beats `best-periodic`.
        score_ci: The two ends of its 95 % interval.
        ids: Per id: `id`, `episodes`, `cost`, the cost of `best_periodic`, their `ratio`, the number of
            `training_seeds`, and the `flags`.
    """

    policy: str
    score: float
    score_ci: Interval
    ids: tuple[IdResult, ...]

    def _content(self) -> dict[str, Any]:
        return asdict(self)

    def to_csv(self) -> str:
        return csv_of([*constants(policy=self.policy), *_CSV], _rows(self))

    def _blocks(self, details: bool = False) -> Blocks:
        columns = [Column("id"), Column("cost", flagged=True), Column("best-periodic", "best_periodic")]
        columns.append(Column("ratio", ends="ratio_ci"))
        if any(each.training_seeds > 1 for each in self.ids):
            columns.append(Column("seeds", "training_seeds", show=str))
        heading = f"{self.policy}: cost per slot over best-periodic's, ± its 95 % interval. Lower is better."
        return [
            heading,
            table_of(columns, _rows(self, "score (geometric mean)")),
            *_notes(self),
            *_partial(self),
        ]


def _rows(result: Suite, label: str = "score") -> list[IdResult]:
    """List the ids' rows, and then one for the score, with blanks where a column does not apply."""
    blank: Any = ""
    return [*result.ids, IdResult(label, blank, blank, blank, blank, result.score, result.score_ci, blank)]


def _notes(result: Suite) -> list[str]:
    kinds = dict.fromkeys(row.network for row in result.ids if row.network != "booked")
    notes = [f"It runs on another kind of network than best-periodic: {kind}." for kind in kinds]
    return [*notes, *in_words({row.id: row.flags for row in result.ids}, apart_from=[Flag.OWN_GAINS])]


def _partial(result: Suite) -> list[str]:
    return ["The standard score needs all ids."] if len(result.ids) < len(SUITE) else []


@dataclass(frozen=True, repr=False)
class Suites(_Saved):
    """What `suite` found for several policies. Print it for the tables; `suites["mpc"]` is one's `Suite`.

    Attributes:
        results: One per policy, in the order given.
        best: The name of the policy with the lowest score.
        against_best: For each other policy, a `Suite` whose ratios and score are over the best policy's,
            in the same episodes. Those intervals are paired, so they tell policies apart.
    """

    results: tuple[Suite, ...]
    best: str
    against_best: tuple[Suite, ...]

    @classmethod
    def of(cls, results: Mapping[str, Mapping[str, Result]], periodic: Mapping[str, Result]) -> "Suites":
        """Work out the scores from results that are at hand.

        Args:
            results: By policy and id.
            periodic: By id, those of `best-periodic` in the same episodes.

        Returns:
            The scores, with their parts.
        """
        by_policy: dict[Any, Mapping[str, Result]] = {**results, _REFERENCE: periodic}
        costs = {name: {i: r.episode_costs for i, r in own.items()} for name, own in by_policy.items()}
        board = Scoreboard(costs, _REFERENCE, "independent")
        best = board.ranked(results)[0]
        alone = [_suite(board, name, own, _REFERENCE) for name, own in results.items()]
        paired = [_suite(board, name, own, best) for name, own in results.items() if name != best]
        return cls(tuple(alone), best, tuple(paired))

    def __getitem__(self, policy: str) -> Suite:
        results = {result.policy: result for result in self.results}
        return results[one_of("policy", policy, results)]

    def to_csv(self) -> str:
        paired = {(each.policy, row.id): row for each in self.against_best for row in _rows(each)}
        over_best = Column("over_best", "ratio", "ratio_ci")
        lines = []
        for result in self.results:
            for row in _rows(result):
                cells = {"policy": result.policy}
                for column in _CSV:
                    cells |= column.cells(row)
                lines.append(cells | over_best.cells(paired.get((result.policy, row.id))))
        return as_csv(list(lines[0]), [list(cells.values()) for cells in lines], FORMAT_VERSION)

    def _content(self) -> dict[str, Any]:
        def paired(result: Suite) -> dict[str, Any]:
            ids = [{"id": each.id, "ratio": each.ratio, "ratio_ci": each.ratio_ci} for each in result.ids]
            return asdict(result) | {"ids": ids}

        results = list(map(asdict, self.results))
        return {"results": results, "best": self.best, "against_best": list(map(paired, self.against_best))}

    def _blocks(self, details: bool = False) -> Blocks:
        def table(results: Sequence[Suite], cell: Column) -> Table:
            ranked = sorted(results, key=lambda result: result.score)
            rows = zip(*(_rows(result) for result in ranked), strict=True)
            return Table(
                ["id", *(r.policy for r in ranked)], [[row[0].id, *map(cell.text, row)] for row in rows]
            )

        def percent(row: IdResult) -> Estimate:
            return in_percent(Estimate(row.ratio, row.ratio_ci))

        above = Column("", lambda row: percent(row).value, lambda row: percent(row).interval, sign="+")
        notes = [f"{result.policy}: {note}" for result in self.results for note in _notes(result)]
        for result in self.results:
            seeds = max(row.training_seeds for row in result.ids)
            if seeds > 1:
                notes.append(f"{result.policy} has {seeds} training seeds.")
        return [
            "Cost per slot over best-periodic's, ± its 95 % interval. The score is the geometric mean.",
            table(self.results, Column("ratio", ends="ratio_ci", flagged=True)),
            f"Percent above {self.best}, in the same episodes:",
            table(self.against_best, above),
            *notes,
            *_partial(self.results[0]),
        ]


def _suite(board: Scoreboard, policy: str, results: Mapping[str, Result], against: Any) -> Suite:
    if any(len(costs) > 1 for name in (policy, against) for costs in board.costs[name].values()):
        board = replace(board, errors="shared")  # one training seed may serve several ids
    rows = []
    for env_id, result in results.items():
        seeds, episodes = result.episode_costs.shape
        ratio = board.score(policy, env_id, against)
        row = IdResult(
            id=env_id,
            episodes=episodes,
            cost=result.cost,
            cost_ci=result.cost_ci,
            best_periodic=float(board.costs[against][env_id].mean()),
            ratio=ratio.value,
            ratio_ci=ratio.interval,
            training_seeds=seeds,
            diverged=result.diverged,
            control=result.control,
            flags=result.flags,
            network=result.kind,
        )
        rows.append(row)
    return Suite(policy, *board.score(policy, against=against), tuple(rows))
