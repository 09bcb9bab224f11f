"""Training one seed, with checkpoints."""

import copy
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing import current_process
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from scipy.special import stdtrit
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from stmpc_gym._formats.runs import FORMAT_VERSION, Curve, Settings, seed_folder, write
from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.seeds import TRAINING, VALIDATION
from stmpc_gym._support.storage import atomic, parsing, require_version
from stmpc_gym._support.threads import one_blas_thread
from stmpc_gym.design import Advantage, ControlLaw, control_law
from stmpc_gym.policies import Agent, Policy, Runner, control_of
from stmpc_gym.sb3._imitation import imitate
from stmpc_gym.sb3._models import build, standalone, to_agent
from stmpc_gym.sb3._settings import rollout_steps
from stmpc_gym.sb3._training_env import Task, TrainingEnv
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Simulator

Gains = ControlLaw | str  # or their name
_CHECKPOINTS = 20
_TURN = threading.Lock()


def validation_cost(
    policies: Sequence[Policy], scenarios: Sequence[Scenario], settings: Settings
) -> tuple[float, float]:
    """The true cost on the validation episodes, and half its 95 % interval.

    Over several scenarios it is the geometric mean.
    """
    seeds = range(VALIDATION, VALIDATION + settings.validation_episodes)
    costs = np.array([Runner(*pair).costs(seeds) for pair in zip(policies, scenarios, strict=True)])
    means = np.maximum(costs.mean(axis=1, keepdims=True), 1e-300)
    cost = float(costs.mean() if len(costs) == 1 else np.exp(np.log(means).mean()))
    error = (costs / means).mean(axis=0).std(ddof=1) / np.sqrt(len(seeds))
    return cost, float(cost * stdtrit(len(seeds) - 1, 0.975) * error)


def train_seed(
    run: Path, scenarios: Sequence[Scenario], settings: Settings, control: Gains, seed: int, launcher: int
) -> None:
    """Train one seed to its end, from its checkpoint if it has one.

    A worker process stops when the process `launcher` is killed, and so makes way for a resumed run.
    """

    is_our_worker = os.name == "posix" and current_process().name.startswith("LokyProcess")

    def stop_if_orphaned() -> None:
        if is_our_worker and launcher not in (os.getpid(), os.getppid()):
            os._exit(1)

    stop_if_orphaned()
    with alone(), exclusively(folder := seed_folder(run, seed)):
        Learner(scenarios, settings, control, seed).run(folder, stop_if_orphaned)


@contextmanager
def alone() -> Iterator[None]:
    """Stable-Baselines3 draws from the process's random numbers, so its threads take turns to train."""
    with _TURN, one_blas_thread():
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # faster for small networks, and the same result with any number of jobs
        try:
            yield
        finally:
            torch.set_num_threads(threads)


@contextmanager
def exclusively(folder: Path) -> Iterator[None]:
    """Hold a seed's folder. The system releases the lock of a process that dies."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(folder / ".lock", timeout=10):
            yield
    except Timeout:
        raise InputError(f"another process is training in {folder}. Wait for it, or stop it.") from None


class Learner:
    def __init__(self, scenarios: Sequence[Scenario], settings: Settings, control: Gains, seed: int) -> None:
        self._scenarios, self._settings, self._seed, own = scenarios, settings, seed, settings.hyperparameters
        self._extractors, tasks = [_extractor(scenario, settings, control) for scenario in scenarios], []
        for scenario, extractor in zip(scenarios, self._extractors, strict=True):
            features, law = Agent.features_for(**extractor), extractor["control"]
            costs = Advantage(scenario, law, features.periods)
            tasks.append(Task(Simulator(scenario, law, shield=settings.shield, advantage=costs), features))
        self._env = TrainingEnv(tasks, own["n_envs"])
        # The model's sizes are those of the scenario with the most waits, so it is the one that is stored.
        self._widest = max(self._extractors, key=lambda extractor: len(extractor["scenario"].waits))
        # The learning rate falls in a straight line, to a twentieth.
        schedule = {"learning_rate": lambda left: own["learning_rate"] * max(left, 0.05)}
        self._model = build(settings.algo, self._env, own | schedule, tasks[0].features.per_wait, seed)
        self._curve = Curve(steps=[], costs=[], finished=False)
        self._best: dict[str, torch.Tensor] = {}

    def run(self, folder: Path, between_updates: Callable[[], None]) -> None:
        model, settings, unit = self._model, self._settings, rollout_steps(self._settings)
        if (folder / "checkpoint.pt").exists():
            self._restore(folder / "checkpoint.pt")
        model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
        self._seed_episodes()
        total = settings.steps // unit * unit
        try:
            if not self._curve.steps:
                self._checkpoint(folder)
            if not model.num_timesteps and (steps := settings.hyperparameters.get("imitation_steps", 0)):
                imitate(model, self._env, steps)
                model.num_timesteps = -(-steps // unit) * unit
                self._checkpoint(folder)

            def when_due() -> None:
                between_updates()
                if model.num_timesteps - self._curve.steps[-1] >= max(total / _CHECKPOINTS, 4096):
                    self._checkpoint(folder)

            if model.num_timesteps < total:
                model.learn(total - model.num_timesteps, _BetweenUpdates(when_due), reset_num_timesteps=False)
                self._checkpoint(folder)
        finally:
            model.logger.close()
        self._finish(folder)

    def _seed_episodes(self) -> None:
        """Seeds far from any report's, and new ones after a resume."""
        self._env.seed(TRAINING + (self._seed << 32) + self._model.num_timesteps)

    def _agent(self, extractor: dict[str, Any]) -> Agent:
        settings = self._settings
        description = f"{settings.algo}, {settings.steps:,} steps"
        if imitated := settings.hyperparameters.get("imitation_steps"):
            description += f", the first {imitated:,} imitating the lookahead"
        if settings.others:
            description += f", on {len(self._scenarios)} scenarios"
        return to_agent(self._model, extractor, settings.shield, description)

    def _checkpoint(self, folder: Path) -> None:
        model, curve, agent = self._model, self._curve, self._agent(self._widest)
        agents = [self._agent(extractor) for extractor in self._extractors]
        cost, margin = validation_cost(agents, self._scenarios, self._settings)
        if cost < min(curve.costs, default=np.inf):
            self._best = copy.deepcopy(model.policy.state_dict())
            agent.save(folder / "agent.npz")
        curve.steps.append(model.num_timesteps)
        curve.costs.append(cost)
        curve.margins.append(margin)
        model.logger.record("validation/cost", cost)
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
        write(folder / "curve.json", curve)

    def _restore(self, path: Path) -> None:
        model = self._model
        with within(str(path)), parsing("a checkpoint of this run"):
            state = torch.load(path, weights_only=True)  # tensors and plain data: no code runs
            require_version(state["format_version"], FORMAT_VERSION)
            model.policy.load_state_dict(state["policy"])
            model.policy.optimizer.load_state_dict(state["optimizer"])
            margins = state.get("margins", [0.0] * len(state["costs"]))
            self._curve = Curve(steps=state["steps"], costs=state["costs"], finished=False, margins=margins)
            self._best = state["best"]
        model.num_timesteps = self._curve.steps[-1]
        model.set_random_seed((self._seed + model.num_timesteps) % 2**32)
        if self._settings.algo == "dqn":  # the replay buffer is not stored, so it has to fill again
            model.learning_starts += model.num_timesteps
        for leftover in path.parent.glob(".*.partial"):
            leftover.unlink()

    def _finish(self, folder: Path) -> None:
        self._model.policy.load_state_dict(self._best)
        agent = self._agent(self._widest)
        agent.save(folder / "agent.npz")
        with atomic(folder / "model.zip") as draft, draft.open("wb") as file:
            standalone(
                self._settings.algo, self._settings.hyperparameters, agent, self._widest, self._best
            ).save(file)
        self._curve.finished = True
        write(folder / "curve.json", self._curve)


def _extractor(scenario: Scenario, settings: Settings, control: Gains) -> dict[str, Any]:
    """The arguments that settle an agent's gains and features."""
    periods = Advantage.usual_periods(scenario, Advantage.usual_price(scenario))
    law = control_law(scenario, periods) if settings.others else control_of(scenario, control)
    general, own = bool(settings.others), periods if settings.features > 1 else None
    return {"scenario": scenario, "control": law, "periods": own, "general": general}


class _BetweenUpdates(BaseCallback):
    def __init__(self, action: Callable[[], None]) -> None:
        super().__init__()
        self._action = action

    def _on_rollout_start(self) -> None:
        self._action()

    def _on_step(self) -> bool:
        return True
