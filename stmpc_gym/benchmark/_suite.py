"""One score: a policy on every id."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.ids import SCENARIO_OF_ID
from stmpc_gym._support.progress import showing, track
from stmpc_gym._support.tables import (
    Blocks,
    Table,
    as_csv,
    format_number,
    with_interval,
)
from stmpc_gym.benchmark._compare import compare
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._statistics import Interval, mean_interval
from stmpc_gym.benchmark._study import FORMAT_VERSION, Findings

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


@dataclass(frozen=True, repr=False)
class Suite(Findings):
    """What `suite` found. `score` is the geometric mean of the ids' ratios; below 1 beats best-periodic."""

    policy: str
    score: float
    score_ci: Interval
    ids: tuple[Score, ...]

    @classmethod
    def of(cls, policy: str, results: Mapping[str, tuple[Result, Result]]) -> "Suite":
        """From each id's result for the policy and for best-periodic, in the same episodes."""
        scores, errors = [], []
        for env_id, (own, periodic) in results.items():
            # To first order, this is the error of the ratio's logarithm.
            low, high = mean_interval(own.episode_costs / own.cost, periodic.episode_costs / periodic.cost)
            errors.append(None if low is None or high is None else (high - low) / 2)
            ratio, episodes = own.cost / periodic.cost, own.episode_costs.shape[1]
            ratios = ratio, _around(ratio, errors[-1])
            scores.append(
                Score(env_id, episodes, own.cost, own.cost_ci, periodic.cost, *ratios, own.diverged)
            )
        score = math.exp(np.mean([math.log(each.ratio) for each in scores]))
        known = [e for e in errors if e is not None]
        # One training seed may serve several ids, and their errors are then not independent.
        total = sum(known) if any(own.training_seeds for own, _ in results.values()) else math.hypot(*known)
        error = total / len(errors) if len(known) == len(errors) else None
        return cls(policy, score, _around(score, error), tuple(scores))

    def _content(self) -> dict[str, Any]:
        return asdict(self)

    def to_csv(self) -> str:
        rows = [
            [self.policy, s.id, s.episodes, s.cost, s.best_periodic, s.ratio, *s.ratio_ci] for s in self.ids
        ]
        header = ["policy", "id", "episodes", "cost", "best_periodic", "ratio", "ratio_low", "ratio_high"]
        return as_csv(
            header, [*rows, [self.policy, "score", "", "", "", self.score, *self.score_ci]], FORMAT_VERSION
        )

    def _blocks(self, details: bool = False) -> Blocks:
        rows = [
            [
                s.id,
                ("! " if s.diverged else "") + format_number(s.cost),
                format_number(s.best_periodic),
                with_interval(s.ratio, s.ratio_ci),
            ]
            for s in self.ids
        ]
        rows.append(["score (geometric mean)", "", "", with_interval(self.score, self.score_ci)])
        heading = f"{self.policy}: cost per slot over best-periodic's, ± its 95 % interval. Lower is better."
        diverged = ["! Episodes diverged."] if any(s.diverged for s in self.ids) else []
        return [heading, Table(["id", "cost", "best-periodic", "ratio"], rows), *diverged]


def suite(
    policy: Any,
    *,
    episodes: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Suite:
    """Run a policy on every id, with fixed seeds.

    Args:
        policy: a name; a class, which is built for each scenario; a path, in which {scenario} stands for each
            scenario's name; or a mapping from those names to anything that `compare` takes.
        episodes: per id, for a quick look. Only the default gives the standard score.
    """
    if isinstance(policy, Mapping) and (missing := [name for name in EPISODES if name not in policy]):
        raise InputError(f"there is no policy for {', '.join(missing)}.")
    results = {}
    with showing(progress):
        for env_id, name in track(SCENARIO_OF_ID.items(), "running the suite"):
            own = policy[name] if isinstance(policy, Mapping) else policy
            own = own.replace("{scenario}", name) if isinstance(own, str) else own
            rows = {"policy": own, "best-periodic": "best-periodic"}
            with within(env_id):
                count = EPISODES[name] if episodes is None else episodes
                report = compare(
                    name, rows, episodes=count, seed=FIRST_SEEDS[name], jobs=jobs, scheduler=scheduler
                )
            results[env_id] = report["policy"], report["best-periodic"]
    return Suite.of(policy if isinstance(policy, str) else getattr(policy, "__name__", "policy"), results)


def _around(ratio: float, error: float | None) -> Interval:
    return (None, None) if error is None else (ratio * math.exp(-error), ratio * math.exp(error))
