"""Training one seed with Stable-Baselines3, on the features and the advantage reward."""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from stmpc_gym._formats.runs import (
    FORMAT_VERSION,
    Curve,
    Settings,
    write,
)
from stmpc_gym._support.errors import within
from stmpc_gym._support.storage import (
    atomic,
    parsing,
    require_version,
)
from stmpc_gym._support.threads import one_blas_thread
from stmpc_gym.design import shared_gains
from stmpc_gym.learning import Gains, Learner
from stmpc_gym.policies import Agent, control_of, features_of, usual_periods
from stmpc_gym.sb3 import _settings
from stmpc_gym.sb3._models import build, standalone, to_agent
from stmpc_gym.sb3._settings import rollout_steps
from stmpc_gym.sb3._training_env import TrainingEnv, imitate
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import (
    AnySimulator,
    BookingSimulator,
    Networks,
    Sizes,
    View,
    advantage_behind,
    sizes_for,
)

_CHECKPOINTS = 20
_CRITIC = "mlp_extractor.value_net.0.weight"  # its first layer
_TURN = threading.Lock()


@contextmanager
def _alone() -> Iterator[None]:
    """Stable-Baselines3 draws from the process's random numbers, so its threads take turns to train."""
    with _TURN, one_blas_thread():
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # faster for small networks, and the same result with any number of jobs
        try:
            yield
        finally:
            torch.set_num_threads(threads)


class SB3Learner(Learner):
    PACKAGES = "torch", "stable-baselines3", "sb3-contrib"

    default_steps = staticmethod(_settings.default_steps)
    hyperparameters = staticmethod(_settings.hyperparameters)
    hyperparameters_for_new_run = staticmethod(_settings.hyperparameters_for_new_run)
    alone = staticmethod(_alone)

    def __init__(self, scenarios: Sequence[Scenario], settings: Settings, gains: Gains, seed: int) -> None:
        super().__init__(scenarios, settings, gains, seed)
        own = settings.hyperparameters
        # The model's sizes are those of the scenario with the longest wait, so it is the one that is stored.
        widest = max(scenarios, key=lambda scenario: (scenario.waits[-1], len(scenario.waits)))
        self._widest = _extractor(widest, settings, gains)
        self._extractors = [_extractor(scenario, settings, gains) for scenario in self._validated]
        if settings.others:
            view = View(sizes_for(scenarios, least=Sizes(1, 1, 1, 1)), True, True, settings.surprises)
            self._env = TrainingEnv(AnySimulator(Networks(scenarios, view)), None, own["n_envs"])
        else:
            features, law = features_of(**self._widest), self._widest["control"]
            advantage = advantage_behind(features)
            simulator = BookingSimulator(widest, law, shield=settings.shield, advantage=advantage)
            self._env = TrainingEnv(simulator, features, own["n_envs"])
        # The learning rate falls in a straight line, to a twentieth.
        schedule = {"learning_rate": lambda left: own["learning_rate"] * max(left, 0.05)}
        self._model = build(settings.algo, self._env, own | schedule, self._env.per_wait, seed)
        self._best: dict[str, torch.Tensor] = {}

    def run(self, folder: Path) -> None:
        model, settings = self._model, self._settings
        unit = rollout_steps(settings.algo, settings.hyperparameters)
        model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
        self._env.seed(self._first_episode(model.num_timesteps))
        total = settings.steps // unit * unit
        try:
            if not self._curve.steps:
                self._checkpoint(folder)
            if not model.num_timesteps and (steps := settings.hyperparameters.get("imitation_steps", 0)):
                imitate(model, self._env, steps)
                model.num_timesteps = -(-steps // unit) * unit
                self._checkpoint(folder)

            def when_due() -> None:
                if model.num_timesteps - self._curve.steps[-1] >= max(total / _CHECKPOINTS, 4096):
                    self._checkpoint(folder)

            if model.num_timesteps < total:
                model.learn(total - model.num_timesteps, _BetweenUpdates(when_due), reset_num_timesteps=False)
                self._checkpoint(folder)
        finally:
            model.logger.close()
        self._finish(folder)

    def _agent(self, extractor: dict[str, Any]) -> Agent:
        settings = self._settings
        description = f"{settings.algo}, {settings.steps:,} steps"
        if imitated := settings.hyperparameters.get("imitation_steps"):
            teacher = "adaptive" if settings.others else "the lookahead"
            description += f", the first {imitated:,} imitating {teacher}"
        if settings.others:
            description += f", on {1 + len(settings.others)} scenarios"
        return to_agent(self._model, extractor, settings.shield, description)

    def _checkpoint(self, folder: Path) -> None:
        model, curve, agent = self._model, self._curve, self._agent(self._widest)
        is_best = self._validate([self._agent(each) for each in self._extractors], model.num_timesteps)
        if curve.costs:
            model.logger.record("validation/cost", curve.costs[-1])
        if is_best:
            self._best = copy.deepcopy(model.policy.state_dict())
        model.logger.dump(model.num_timesteps)
        state = {
            "format_version": FORMAT_VERSION,
            "steps": curve.steps,
            "costs": curve.costs,
            "margins": curve.margins,
            "policy": model.policy.state_dict(),
            "optimizer": model.policy.optimizer.state_dict(),
            "best": self._best,
        }
        with atomic(folder / "checkpoint.pt") as draft, draft.open("wb") as file:
            torch.save(state, file)
        if is_best:
            agent.save(folder / "agent.npz")
        write(folder / "curve.json", curve)

    def restore(self, checkpoint: Path) -> None:
        model = self._model
        with within(str(checkpoint)), parsing("a checkpoint of this run"):
            state = torch.load(checkpoint, weights_only=True)  # tensors and plain data: no code runs
            require_version(state["format_version"], FORMAT_VERSION)
            weights = self._for_all_waits(state["policy"])
            model.policy.load_state_dict(weights)
            if weights is state["policy"]:
                model.policy.optimizer.load_state_dict(state["optimizer"])
            margins = state.get("margins", [0.0] * len(state["costs"]))
            self._curve = Curve(steps=state["steps"], costs=state["costs"], finished=False, margins=margins)
            self._best = self._for_all_waits(state["best"])
        model.num_timesteps = self._curve.steps[-1]
        model.set_random_seed((self._seed + model.num_timesteps) % 2**32)
        if self._settings.algo == "dqn":  # the replay buffer is not stored, so it has to fill again
            model.learning_starts += model.num_timesteps

    def _own_features(self) -> torch.Tensor:
        """Say which features the stored scenario has. Other networks may add waits that it lacks."""
        waits = len(self._widest["scenario"].waits)
        is_own = torch.ones(self._model.policy.features_dim, dtype=torch.bool)
        if waits < (actions := self._model.action_space.n):
            has_wait = torch.isin(torch.arange(1, actions + 1), torch.tensor(self._widest["scenario"].waits))
            is_own[: self._env.per_wait * actions] = has_wait.repeat(self._env.per_wait)
        return is_own

    def _for_own_waits(self, weights: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        return (
            weights | {_CRITIC: weights[_CRITIC][:, self._own_features()]}
            if self._settings.others
            else weights
        )

    def _for_all_waits(self, weights: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """Upgrade a run up to format version 3, whose critic saw that scenario's waits alone."""
        if not (self._settings.others and weights) or weights[_CRITIC].shape[1] == len(
            own := self._own_features()
        ):
            return weights
        widened = torch.zeros(len(weights[_CRITIC]), len(own))
        widened[:, own] = weights[_CRITIC]
        return weights | {_CRITIC: widened}

    def _finish(self, folder: Path) -> None:
        self._model.policy.load_state_dict(self._best)
        agent = self._agent(self._widest)
        agent.save(folder / "agent.npz")
        with atomic(folder / "model.zip") as draft, draft.open("wb") as file:
            standalone(
                self._settings.algo,
                self._settings.hyperparameters,
                agent,
                self._widest,
                self._for_own_waits(self._best),
            ).save(file)
        self._curve.finished = True
        write(folder / "curve.json", self._curve)


def _extractor(scenario: Scenario, settings: Settings, gains: Gains) -> dict[str, Any]:
    """The arguments that settle an agent's gains and features."""
    general = bool(settings.others)
    law = shared_gains(scenario) if general else control_of(scenario, gains)
    periods = gains.features.periods if isinstance(gains, Agent) and not general else usual_periods(scenario)
    return {
        "scenario": scenario,
        "control": law,
        "periods": list(periods),
        "general": general,
        "surprises": settings.surprises,
    }


class _BetweenUpdates(BaseCallback):
    def __init__(self, action: Callable[[], None]) -> None:
        super().__init__()
        self._action = action

    def _on_rollout_start(self) -> None:
        self._action()

    def _on_step(self) -> bool:
        return True
