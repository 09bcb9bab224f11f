"""One score: a policy on seven ids."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, one_of, warn, within
from stmpc_gym._support.ids import SCENARIO_OF_ID
from stmpc_gym._support.progress import showing, track
from stmpc_gym._support.tables import (
    Blocks,
    Table,
    format_number,
    with_interval,
)
from stmpc_gym.benchmark._compare import compare
from stmpc_gym.benchmark._result import Result, flagged
from stmpc_gym.benchmark._statistics import Interval, mean_interval
from stmpc_gym.benchmark._study import Findings, csv_of, interval_columns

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
    control: str = ""  # these three are as in Result
    assumption: str = ""
    caveat: str = ""


@dataclass(frozen=True, repr=False)
class Suite(Findings):
    """What `suite` found. Print it for the table.

    Attributes:
        policy: Its name.
        score: The geometric mean of the ids' ratios. Below 1 beats `best-periodic`.
        score_ci: The two ends of its 95 % interval.
        ids: Per id: `id`, `episodes`, `cost`, the cost of `best_periodic`, and their `ratio`.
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
        scores, errors = [], []
        for env_id, (own, periodic) in results.items():
            # To first order, this is the error of the ratio's logarithm.
            low, high = mean_interval(own.episode_costs / own.cost, periodic.episode_costs / periodic.cost)
            errors.append(None if low is None or high is None else (high - low) / 2)
            ratio, episodes = own.cost / periodic.cost, own.episode_costs.shape[1]
            ratios: Any = ratio, _around(ratio, errors[-1])
            remarks: Any = own.diverged, own.control, own.assumption, own.caveat
            scores.append(Score(env_id, episodes, own.cost, own.cost_ci, periodic.cost, *ratios, *remarks))
        score = math.exp(np.mean([math.log(each.ratio) for each in scores]))
        known = [e for e in errors if e is not None]
        # One training seed may serve several ids, and their errors are then not independent.
        total = sum(known) if any(own.training_seeds for own, _ in results.values()) else math.hypot(*known)
        error = total / len(errors) if len(known) == len(errors) else None
        return cls(policy, score, _around(score, error), tuple(scores))

    def _content(self) -> dict[str, Any]:
        return asdict(self)

    def to_csv(self) -> str:
        names = "id", "episodes", "cost", "best_periodic"
        rows = [
            {name: getattr(s, name) for name in names} | interval_columns("ratio", s.ratio, s.ratio_ci)
            for s in self.ids
        ]
        rows.append(
            dict.fromkeys(names, "") | {"id": "score"} | interval_columns("ratio", self.score, self.score_ci)
        )
        assumed = next((s.assumption for s in self.ids if s.assumption), None)
        return csv_of(
            [{"policy": self.policy} | row | ({"assumption": assumed} if assumed else {}) for row in rows]
        )

    def _blocks(self, details: bool = False) -> Blocks:
        rows = [
            [
                s.id,
                flagged(format_number(s.cost), s),
                format_number(s.best_periodic),
                with_interval(s.ratio, s.ratio_ci),
            ]
            for s in self.ids
        ]
        rows.append(["score (geometric mean)", "", "", with_interval(self.score, self.score_ci)])
        heading = f"{self.policy}: cost per slot over best-periodic's, ± its 95 % interval. Lower is better."
        notes = [f"It is {each}." for each in dict.fromkeys(s.assumption for s in self.ids) if each]
        notes += [f"? Its mean on {s.id} cannot be trusted: {s.caveat}." for s in self.ids if s.caveat]
        notes += ["! Episodes diverged."] * any(s.diverged for s in self.ids)
        if len(self.ids) < len(EPISODES):
            notes.append("The standard score needs all ids.")
        return [heading, Table(["id", "cost", "best-periodic", "ratio"], rows), *notes]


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
) -> Suite:
    """Score a policy as the leaderboard does: on seven ids, with fixed seeds.

    Args:
        policy: A name; a class, which is built for each scenario; a path, in which {scenario} stands for each
            scenario's name; or a mapping from those names to anything that `compare` takes.
        episodes: Per id, for a quick look. Only the default gives the standard score.
        jobs: The number of worker processes; -1 is one per core. By default the built-in policies use a
            thread per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Show a progress bar on a terminal.
        ids: Some of the ids, or their scenarios' names, to run with their standard seeds. By default all.
        control: As in `compare`.
        shield: As in `compare`.

    Returns:
        Each id's cost over that of `best-periodic`, and their geometric mean.
    """
    known = {env_id: name for env_id, name in SCENARIO_OF_ID.items() if name in EPISODES}
    asked = EPISODES if ids is None else [ids] if isinstance(ids, str) else ids
    names = {one_of("id", known.get(each, known.get(f"stmpc/{each}", each)), EPISODES) for each in asked}
    if not names:
        raise InputError("ids is empty. Leave it out for all.")
    if isinstance(policy, Mapping):
        if missing := [name for name in EPISODES if name in names and name not in policy]:
            raise InputError(f"there is no policy for {', '.join(missing)}.")
        if unused := [str(name) for name in policy if name not in EPISODES]:
            warn(f"the suite has no scenario {', '.join(unused)}, so no such policy is run.")
    results, workers = {}, {"jobs": jobs, "scheduler": scheduler}
    with showing(progress):
        for env_id, name in track([pair for pair in known.items() if pair[1] in names], "running the suite"):
            own = policy[name] if isinstance(policy, Mapping) else policy
            own = own.replace("{scenario}", name) if isinstance(own, str) else own
            count = EPISODES[name] if episodes is None else episodes
            same: dict[str, Any] = {"episodes": count, "seed": FIRST_SEEDS[name], **workers}
            with within(env_id):
                report = compare(name, {"policy": own}, control=control, shield=shield, **same)
                results[env_id] = report["policy"], compare(name, "best-periodic", **same)["best-periodic"]
    return Suite.of(policy if isinstance(policy, str) else getattr(policy, "__name__", "policy"), results)


def _around(ratio: float, error: float | None) -> Interval:
    return (None, None) if error is None else (ratio * math.exp(-error), ratio * math.exp(error))
