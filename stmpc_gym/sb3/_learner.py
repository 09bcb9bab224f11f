"""Training one seed, with checkpoints."""

import copy
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing import current_process
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from stmpc_gym._formats.runs import FORMAT_VERSION, Curve, Settings, seed_folder, write
from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.seeds import TRAINING, VALIDATION
from stmpc_gym._support.storage import atomic, parsing, require_version
from stmpc_gym.policies import Agent, Runner
from stmpc_gym.sb3._imitation import imitate
from stmpc_gym.sb3._models import build, standalone, to_agent
from stmpc_gym.sb3._settings import rollout_steps
from stmpc_gym.sb3._training_env import TrainingEnv
from stmpc_gym.sb3._vec_env import NetworkVecEnv
from stmpc_gym.scenario import Scenario

_CHECKPOINTS = 20
_TURN = threading.Lock()


def validation_cost(policy: Any, scenario: Scenario, settings: Settings) -> float:
    seeds = range(VALIDATION, VALIDATION + settings.validation_episodes)
    return float(Runner(policy, scenario).costs(seeds).mean())


def train_seed(run: Path, settings: Settings, seed: int, launcher: int) -> None:
    """Train one seed to its end, from its checkpoint if it has one.

    A worker process stops when the process `launcher` is killed, and so makes way for a resumed run.
    """

    is_our_worker = os.name == "posix" and current_process().name.startswith("LokyProcess")

    def stop_if_orphaned() -> None:
        if is_our_worker and launcher not in (os.getpid(), os.getppid()):
            os._exit(1)

    stop_if_orphaned()
    with alone(), exclusively(folder := seed_folder(run, seed)):
        Learner(settings, seed).run(folder, stop_if_orphaned)


@contextmanager
def alone() -> Iterator[None]:
    """Stable-Baselines3 draws from the process's random numbers, so its threads take turns to train."""
    with _TURN:
        threads = torch.get_num_threads()
        torch.set_num_threads(
            1
        )  # faster for networks this small, and the same result with any number of jobs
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
    def __init__(self, settings: Settings, seed: int) -> None:
        self._settings, self._seed = settings, seed
        self._scenario, own = Scenario.load(settings.scenario), settings.hyperparameters
        options = {"control": settings.control, "shield": settings.shield, "reward": "advantage"}
        self._env = TrainingEnv(NetworkVecEnv(self._scenario, own["n_envs"], **options))  # type: ignore[arg-type]
        # The learning rate falls in a straight line, to a twentieth.
        schedule = {"learning_rate": lambda left: own["learning_rate"] * max(left, 0.05)}
        self._model = build(settings.algo, self._env, own | schedule, seed)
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

    def _agent(self) -> Agent:
        settings = self._settings
        description = f"{settings.algo}, {settings.steps:,} steps"
        if imitated := settings.hyperparameters.get("imitation_steps"):
            description += f", the first {imitated:,} imitating the lookahead"
        return to_agent(self._model, self._scenario, self._env.control, settings.shield, description)

    def _checkpoint(self, folder: Path) -> None:
        model, curve, agent = self._model, self._curve, self._agent()
        cost = validation_cost(agent, self._scenario, self._settings)
        if cost < min(curve.costs, default=np.inf):
            self._best = copy.deepcopy(model.policy.state_dict())
            agent.save(folder / "agent.npz")
        curve.steps.append(model.num_timesteps)
        curve.costs.append(cost)
        model.logger.record("validation/cost", cost)
        model.logger.dump(model.num_timesteps)
        state = {
            "format_version": FORMAT_VERSION,
            "steps": curve.steps,
            "costs": curve.costs,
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
            self._curve, self._best = (
                Curve(steps=state["steps"], costs=state["costs"], finished=False),
                state["best"],
            )
        model.num_timesteps = self._curve.steps[-1]
        model.set_random_seed((self._seed + model.num_timesteps) % 2**32)
        if self._settings.algo == "dqn":  # the replay buffer is not stored, so it has to fill again
            model.learning_starts += model.num_timesteps
        for leftover in path.parent.glob(".*.partial"):
            leftover.unlink()

    def _finish(self, folder: Path) -> None:
        self._model.policy.load_state_dict(self._best)
        agent = self._agent()
        agent.save(folder / "agent.npz")
        with atomic(folder / "model.zip") as draft, draft.open("wb") as file:
            standalone(self._settings.algo, self._settings.hyperparameters, agent, self._best).save(file)
        self._curve.finished = True
        write(folder / "curve.json", self._curve)


class _BetweenUpdates(BaseCallback):
    def __init__(self, action: Callable[[], None]) -> None:
        super().__init__()
        self._action = action

    def _on_rollout_start(self) -> None:
        self._action()

    def _on_step(self) -> bool:
        return True
