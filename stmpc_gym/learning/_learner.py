"""What a run asks of an algorithm, and the validation that all algorithms share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from stmpc_gym._catalog.seeds import TRAINING, VALIDATION
from stmpc_gym._formats.runs import Curve, Settings
from stmpc_gym._support.threads import one_blas_thread
from stmpc_gym.policies import Agent, Policy, evaluator_for
from stmpc_gym.scenario import Scenario

Gains = Agent | str  # the name of the gains, or a stored agent whose gains and features are to be kept

_MOST_VALIDATED = 16  # scenarios
_SB3 = "stmpc_gym.sb3._learner:SB3Learner"  # imported on demand, since it needs torch
_AUCTION = "stmpc_gym.learning._auction_run:AuctionLearner"
ALGORITHMS = {"maskable-ppo": _SB3, "ppo": _SB3, "dqn": _SB3, "auction": _AUCTION}


class Learner(ABC):
    """The training of one seed. Building it shows whatever is wrong with the settings."""

    PACKAGES: tuple[str, ...] = ()  # whose versions run.json records beside ours

    def __init__(self, scenarios: Sequence[Scenario], settings: Settings, gains: Gains, seed: int) -> None:
        self._validated = validated(scenarios)
        self._settings = settings
        self._seed = seed
        self._curve = Curve(steps=[], costs=[], finished=False)

    @staticmethod
    @abstractmethod
    def default_steps(scenarios: Sequence[Scenario]) -> int:
        """Give the length of a run for which none was asked."""

    @staticmethod
    @abstractmethod
    def hyperparameters(
        scenarios: Sequence[Scenario], algo: str, steps: int, overrides: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Give the defaults, with the overrides checked and put in their place."""

    @classmethod
    def hyperparameters_for_new_run(
        cls, scenarios: Sequence[Scenario], algo: str, steps: int, overrides: Mapping[str, Any]
    ) -> dict[str, Any]:
        """As `hyperparameters`, but also make sure that they fit together and into the steps."""
        return cls.hyperparameters(scenarios, algo, steps, overrides)

    @staticmethod
    def alone() -> AbstractContextManager[Any]:
        """Prepare the process, so that a seed gives the same result with any number of jobs."""
        return one_blas_thread()

    @abstractmethod
    def restore(self, checkpoint: Path) -> None:
        """Take up the state that a checkpoint holds."""

    @abstractmethod
    def run(self, folder: Path) -> None:
        """Train to the end, and write the seed's files."""

    def _first_episode(self, steps_taken: int) -> int:
        """Give a seed for training episodes: far from any report's, and a new one after a resume."""
        return TRAINING + (self._seed << 32) + steps_taken

    def _validate(self, agents: Sequence[Policy], steps_taken: int) -> bool:
        """Add a checkpoint to the curve, by an agent per scenario. Returns whether it is the best."""
        self._curve.steps.append(steps_taken)
        if not self._settings.validation_episodes:
            return True
        cost, margin = validation_cost(agents, self._validated, self._settings)
        is_best = cost < min(self._curve.costs, default=np.inf)
        self._curve.costs.append(cost)
        self._curve.margins.append(margin)
        return is_best


def learner_of(algo: str) -> type[Learner]:
    module, name = ALGORITHMS[algo].split(":")
    learner: type[Learner] = getattr(import_module(module), name)
    return learner


def validated(scenarios: Sequence[Scenario]) -> Sequence[Scenario]:
    """Choose the scenarios on which checkpoints are compared: of many, an even spread."""
    return scenarios[:: -(-len(scenarios) // _MOST_VALIDATED)]


def validation_seeds(settings: Settings) -> range:
    return range(VALIDATION, VALIDATION + settings.validation_episodes)


def validation_cost(
    policies: Sequence[Policy], scenarios: Sequence[Scenario], settings: Settings
) -> tuple[float, float]:
    """The true cost on the validation episodes, and half its 95 % interval.

    Over several scenarios it is the geometric mean.
    """
    seeds = validation_seeds(settings)
    costs = np.array([evaluator_for(*pair).costs(seeds) for pair in zip(policies, scenarios, strict=True)])
    means = np.maximum(costs.mean(axis=1, keepdims=True), 1e-300)
    cost = float(costs.mean() if len(costs) == 1 else np.exp(np.log(means).mean()))
    error = (costs / means).mean(axis=0).std(ddof=1) / np.sqrt(len(seeds))
    return cost, float(cost * stdtrit(len(seeds) - 1, 0.975) * error)
