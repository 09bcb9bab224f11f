"""What `suite` finds, for one policy or for several."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from stmpc_gym._catalog.ids import SUITE
from stmpc_gym._support.errors import one_of
from stmpc_gym._support.folders import write_folder
from stmpc_gym._support.tables import Blocks, Table
from stmpc_gym._support.types import StrPath
from stmpc_gym.benchmark._columns import Column, constants, csv_of, table_of
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._score import score_of
from stmpc_gym.benchmark._statistics import Interval
from stmpc_gym.benchmark._study import Findings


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
    diverged: float
    control: str = ""  # these four are as in Result
    assumption: str = ""
    caveat: str = ""
    follows: str = ""
    training_seeds: int = 1
    network: str = "booked"  # with the actuator, as a report's table shows it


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

    Attributes:
        policy: Its name.
        score: The geometric mean of the ids' ratios. Below 1 beats `best-periodic`.
        score_ci: The two ends of its 95 % interval.
        ids: Per id: `id`, `episodes`, `cost`, the cost of `best_periodic`, their `ratio`, and the number of
            `training_seeds`.
    """

    policy: str
    score: float
    score_ci: Interval
    ids: tuple[IdResult, ...]

    @classmethod
    def of(cls, policy: str, results: Mapping[str, tuple[Result, Result]]) -> "Suite":
        """Work out a score from results that are at hand.

        Args:
            policy: Its name.
            results: By id, the policy's `Result` and that of `best-periodic`, in the same episodes.

        Returns:
            The score, with its parts.
        """
        pairs = [(result.episode_costs, reference.episode_costs) for result, reference in results.values()]
        # One training seed may serve several ids, and their errors are then not independent.
        has_seeds = any(result.training_seeds for result, _ in results.values())
        score = score_of(pairs, "shared" if has_seeds else "independent")
        rows = [
            IdResult(
                id=env_id,
                episodes=result.episode_costs.shape[1],
                cost=result.cost,
                cost_ci=result.cost_ci,
                best_periodic=reference.cost,
                ratio=ratio.value,
                ratio_ci=ratio.interval,
                diverged=result.diverged,
                control=result.control,
                assumption=result.assumption,
                caveat=result.caveat,
                follows=result.follows,
                training_seeds=len(result.episode_costs),
                network=result.kind,
            )
            for (env_id, (result, reference)), ratio in zip(results.items(), score.ratios, strict=True)
        ]
        return cls(policy, score.value, score.interval, tuple(rows))

    def _content(self) -> dict[str, Any]:
        return asdict(self)

    def to_csv(self) -> str:
        assumed = next((s.assumption for s in self.ids if s.assumption), None)
        columns = [*constants(policy=self.policy), *map(Column, ("id", "episodes", "cost", "best_periodic"))]
        columns += [Column("ratio", ends="ratio_ci"), Column("assumption", lambda _: assumed, optional=True)]
        columns += [Column("training_seeds"), *constants(**_other_network(self))]
        return csv_of(columns, _rows(self))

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
    last = IdResult(
        label, blank, blank, blank, blank, result.score, result.score_ci, 0.0, training_seeds=blank
    )
    return [*result.ids, last]


def _other_network(result: Suite) -> dict[str, str]:
    """Name the kinds of network that it has run on, unless all was booked."""
    kinds = "; ".join(dict.fromkeys(row.network for row in result.ids))
    return {} if kinds == "booked" else {"network": kinds}


def _notes(result: Suite) -> list[str]:
    assumptions = dict.fromkeys(row.assumption for row in result.ids if row.assumption)
    notes = [f"It is {assumption}." for assumption in assumptions]
    notes += [
        f"It runs on another kind of network than best-periodic: {kinds}."
        for kinds in _other_network(result).values()
    ]
    notes += [f"? Its mean on {row.id} cannot be trusted: {row.caveat}." for row in result.ids if row.caveat]
    notes += [f"On {row.id} it follows {row.follows}." for row in result.ids if row.follows]
    if any(row.diverged for row in result.ids):
        notes.append("! Episodes diverged.")
    return notes


def _partial(result: Suite) -> list[str]:
    return ["The standard score needs all ids."] if len(result.ids) < len(SUITE) else []


class _PairedRow(NamedTuple):
    policy: str
    alone: IdResult
    paired: IdResult | None  # against the best policy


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

    def __getitem__(self, policy: str) -> Suite:
        results = {result.policy: result for result in self.results}
        return results[one_of("policy", policy, results)]

    def to_csv(self) -> str:
        paired = {(each.policy, row.id): row for each in self.against_best for row in _rows(each)}
        rows = [
            _PairedRow(each.policy, row, paired.get((each.policy, row.id)))
            for each in self.results
            for row in _rows(each)
        ]
        columns = [
            Column("policy"),
            *(Column(name, f"alone.{name}") for name in ("id", "episodes", "cost", "best_periodic")),
            Column("ratio", "alone.ratio", "alone.ratio_ci"),
            Column("over_best", "paired.ratio", "paired.ratio_ci"),
            Column("training_seeds", "alone.training_seeds"),
            Column("assumption", "alone.assumption", optional=True),
            Column("follows", "alone.follows", optional=True),
            Column("network", lambda row: _other_network(self[row.policy]).get("network"), optional=True),
        ]
        return csv_of(columns, rows)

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

        above = Column("", lambda s: 100 * (s.ratio - 1), _in_percent, sign="+")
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


def _in_percent(score: IdResult) -> list[float | None]:
    return [None if end is None else 100 * (end - 1) for end in score.ratio_ci]
