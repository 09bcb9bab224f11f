"""One score: policies on seven ids."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from os import PathLike, fspath
from types import SimpleNamespace
from typing import Any

from stmpc_gym._support.catalog import SCENARIO_OF_ID, gains_of, scenario_of
from stmpc_gym._support.errors import InputError, one_of, warn, within
from stmpc_gym._support.folders import write_folder
from stmpc_gym._support.progress import showing, track
from stmpc_gym._support.tables import (
    Blocks,
    Table,
)
from stmpc_gym._support.types import StrPath
from stmpc_gym._support.values import text
from stmpc_gym.benchmark._compare import compare
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._statistics import Interval, geometric_mean, ratio_of
from stmpc_gym.benchmark._study import Column, Findings, constants, csv_of, table_of
from stmpc_gym.policies import NAMES, is_stored
from stmpc_gym.scenario import BUILTIN_SCENARIOS

# Each id has seeds of its own, so that their errors are independent.
EPISODES = {
    "integrator": 4000,
    "two-loop": 4000,
    "congested": 1000,
    "lossy": 2000,
    "factory": 100,
    "gusty": 500,
    "balance": 500,
}
FIRST_SEEDS = {name: 10**6 * place for place, name in enumerate(EPISODES)}


@dataclass(frozen=True)
class Score:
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
    ids: tuple[Score, ...]

    @classmethod
    def of(cls, policy: str, results: Mapping[str, tuple[Result, Result]]) -> "Suite":
        """Work out a score from results that are at hand.

        Args:
            policy: Its name.
            results: By id, the policy's `Result` and that of `best-periodic`, in the same episodes.

        Returns:
            The score, with its parts.
        """
        scores = []
        for env_id, (own, periodic) in results.items():
            episodes, ratios = own.episode_costs.shape[1], ratio_of(own.episode_costs, periodic.episode_costs)
            remarks: Any = (
                own.diverged,
                own.control,
                own.assumption,
                own.caveat,
                own.follows,
                len(own.episode_costs),
            )
            scores.append(Score(env_id, episodes, own.cost, own.cost_ci, periodic.cost, *ratios, *remarks))
        # One training seed may serve several ids, and their errors are then not independent.
        independent = not any(own.training_seeds for own, _ in results.values())
        return cls(
            policy, *geometric_mean([(s.ratio, s.ratio_ci) for s in scores], independent), tuple(scores)
        )

    def _content(self) -> dict[str, Any]:
        return asdict(self)

    def to_csv(self) -> str:
        assumed = next((s.assumption for s in self.ids if s.assumption), None)
        columns = [*constants(policy=self.policy), *map(Column, ("id", "episodes", "cost", "best_periodic"))]
        columns += [Column("ratio", ends="ratio_ci"), Column("assumption", lambda _: assumed, optional=True)]
        return csv_of([*columns, Column("training_seeds")], self._rows("score"))

    def _rows(self, last: str) -> list[Score]:
        blank: Any = ""
        return [
            *self.ids,
            Score(last, blank, blank, blank, blank, self.score, self.score_ci, 0.0, training_seeds=blank),
        ]

    def _blocks(self, details: bool = False) -> Blocks:
        columns = [Column("id"), Column("cost", flagged=True), Column("best-periodic", "best_periodic")]
        columns.append(Column("ratio", ends="ratio_ci"))
        if any(each.training_seeds > 1 for each in self.ids):
            columns.append(Column("seeds", "training_seeds", show=str))
        heading = f"{self.policy}: cost per slot over best-periodic's, ± its 95 % interval. Lower is better."
        return [
            heading,
            table_of(columns, self._rows("score (geometric mean)")),
            *self._notes(),
            *_partial(self),
        ]

    def _notes(self) -> list[str]:
        notes = [f"It is {each}." for each in dict.fromkeys(s.assumption for s in self.ids) if each]
        notes += [f"? Its mean on {s.id} cannot be trusted: {s.caveat}." for s in self.ids if s.caveat]
        notes += [f"On {s.id} it follows {s.follows}." for s in self.ids if s.follows]
        return notes + ["! Episodes diverged."] * any(s.diverged for s in self.ids)


def _partial(result: Suite) -> list[str]:
    return ["The standard score needs all ids."] * (len(result.ids) < len(EPISODES))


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
        paired = {(s.policy, row.id): row for s in self.against_best for row in s._rows("score")}
        rows = [
            SimpleNamespace(policy=s.policy, own=row, paired=paired.get((s.policy, row.id)))
            for s in self.results
            for row in s._rows("score")
        ]
        columns = [
            Column("policy"),
            *(Column(n, f"own.{n}") for n in ("id", "episodes", "cost", "best_periodic")),
        ]
        columns += [
            Column("ratio", "own.ratio", "own.ratio_ci"),
            Column("over_best", "paired.ratio", "paired.ratio_ci"),
        ]
        columns += [Column("training_seeds", "own.training_seeds")]
        return csv_of(
            [*columns, *(Column(n, f"own.{n}", optional=True) for n in ("assumption", "follows"))], rows
        )

    def _content(self) -> dict[str, Any]:
        def paired(result: Suite) -> dict[str, Any]:
            ids = [{"id": each.id, "ratio": each.ratio, "ratio_ci": each.ratio_ci} for each in result.ids]
            return asdict(result) | {"ids": ids}

        results = list(map(asdict, self.results))
        return {"results": results, "best": self.best, "against_best": list(map(paired, self.against_best))}

    def _blocks(self, details: bool = False) -> Blocks:
        def table(results: Sequence[Suite], cell: Column) -> Table:
            ranked = sorted(results, key=lambda result: result.score)
            rows = zip(*(result._rows("score") for result in ranked), strict=True)
            return Table(
                ["id", *(r.policy for r in ranked)], [[row[0].id, *map(cell.text, row)] for row in rows]
            )

        above = Column("", lambda s: 100 * (s.ratio - 1), _in_percent, sign="+")
        notes = [f"{result.policy}: {note}" for result in self.results for note in result._notes()]
        notes += [
            f"{result.policy} has {most} training seeds."
            for result in self.results
            if (most := max(each.training_seeds for each in result.ids)) > 1
        ]
        return [
            "Cost per slot over best-periodic's, ± its 95 % interval. The score is the geometric mean.",
            table(self.results, Column("ratio", ends="ratio_ci", flagged=True)),
            f"Percent above {self.best}, in the same episodes:",
            table(self.against_best, above),
            *notes,
            *_partial(self.results[0]),
        ]


def _in_percent(score: Score) -> list[float | None]:
    return [None if end is None else 100 * (end - 1) for end in score.ratio_ci]


def suite(
    policy: Any,
    *,
    episodes: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    ids: Iterable[str] | None = None,
    control: Any = None,
    shield: bool | None = None,
) -> Any:
    """Score one policy or several as the leaderboard does: on seven ids, with fixed seeds.

    Args:
        policy: A name; a class, which is built for each scenario; a path, in which {scenario} stands for each
            scenario's name; or a mapping from those names to anything that `compare` takes. For several
            policies, give a list of names, or a mapping from the rows' names to any of the above. A list of
            trained agents stands for the training seeds of one.
        episodes: Per id, for a quick look. Only the default gives the standard score.
        jobs: The number of worker processes; -1 is one per core. By default the built-in policies use a
            thread per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Show a progress bar on a terminal.
        ids: Some of the ids, or their scenarios' names, to run with their standard seeds. By default all.
        control: As in `compare`.
        shield: As in `compare`.

    Returns:
        Each id's cost over that of `best-periodic`, and their geometric mean: a `Suite` for one policy, and
        `Suites` for several.
    """
    known = {env_id: name for env_id, name in SCENARIO_OF_ID.items() if name in EPISODES}
    asked = EPISODES if ids is None else [ids] if isinstance(ids, str) else ids
    plain = [each if gains_of(each) else scenario_of(each) for each in asked]  # the challenge's are refused
    names = {one_of("id", known.get(f"stmpc/{each}", each), EPISODES) for each in plain}
    if not names:
        raise InputError("ids is empty. Leave it out for all.")
    rows = {label: _by_scenario(each, names) for label, each in _rows(policy).items()}
    results: dict[str, dict[str, Result]] = {label: {} for label in rows}
    periodic, workers = {}, {"jobs": jobs, "scheduler": scheduler}
    with showing(progress):
        for env_id, name in track([pair for pair in known.items() if pair[1] in names], "running the suite"):
            count = EPISODES[name] if episodes is None else episodes
            same: dict[str, Any] = {"episodes": count, "seed": FIRST_SEEDS[name], **workers}
            with within(env_id):
                report = compare(
                    name,
                    {label: own[name] for label, own in rows.items()},
                    control=control,
                    shield=shield,
                    **same,
                )
                periodic[env_id] = compare(name, "best-periodic", **same)["best-periodic"]
            for label, result in zip(rows, report.results, strict=True):
                results[label][env_id] = result

    def over(label: str, reference: dict[str, Result]) -> Suite:
        return Suite.of(label, {env_id: (own, reference[env_id]) for env_id, own in results[label].items()})

    suites = tuple(over(label, periodic) for label in rows)
    if len(suites) == 1:
        return suites[0]
    best = min(suites, key=lambda each: each.score).policy
    return Suites(suites, best, tuple(over(label, results[best]) for label in rows if label != best))


def _rows(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping | list | tuple) and not given:
        raise InputError("there is no policy to score.")
    if isinstance(given, Mapping) and not any(scenario_of(key) in BUILTIN_SCENARIOS for key in given):
        return {text("a policy's name", label): each for label, each in given.items()}
    are_names = isinstance(given, list | tuple) and all(isinstance(each, str | PathLike) for each in given)
    if are_names and not all(name not in NAMES and is_stored(name) for name in map(fspath, given)):
        return {fspath(name): name for name in given}
    return {
        fspath(given) if isinstance(given, str | PathLike) else getattr(given, "__name__", "policy"): given
    }


def _by_scenario(policy: Any, names: set[str]) -> dict[str, Any]:
    if not isinstance(policy, Mapping):
        policy = dict.fromkeys(names, policy)
    policy = {scenario_of(key): each for key, each in policy.items()}
    if missing := [name for name in EPISODES if name in names and name not in policy]:
        raise InputError(f"there is no policy for {', '.join(missing)}.")
    if unused := [str(name) for name in policy if name not in EPISODES]:
        warn(f"the suite has no scenario {', '.join(unused)}, so no such policy is run.")
    return {name: _filled(policy[name], name) for name in names}


def _filled(policy: Any, name: str) -> Any:
    if isinstance(policy, list | tuple):
        return [_filled(each, name) for each in policy]
    return fspath(policy).replace("{scenario}", name) if isinstance(policy, str | PathLike) else policy
