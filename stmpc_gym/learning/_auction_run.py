"""One seed of a run of `auction`: its hyperparameters, its checkpoints and its files."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stmpc_gym._formats.arrays import open_npz
from stmpc_gym._formats.runs import FORMAT_VERSION, Curve, Settings, checkpoint_name, write
from stmpc_gym._support.errors import InputError, one_of, within
from stmpc_gym._support.storage import atomic, require_version
from stmpc_gym._support.values import integer, number, positive
from stmpc_gym.envs import NetworkVectorEnv
from stmpc_gym.learning._auction import UPDATES, AuctionLearning, NotFiniteError
from stmpc_gym.learning._identification import MOST_STATES
from stmpc_gym.learning._learner import Gains, Learner
from stmpc_gym.policies import Agent, control_of
from stmpc_gym.policies import auction as tables
from stmpc_gym.scenario import Scenario

_CHECKPOINTS = 10
_LEAST_STEPS = 50  # per loop
_MAX_BYTES = 2**31  # of a checkpoint


class AuctionLearner(Learner):
    def __init__(self, scenarios: Sequence[Scenario], settings: Settings, gains: Gains, seed: int) -> None:
        super().__init__(scenarios, settings, gains, seed)
        self._control = control_of(scenarios[0], gains)
        self._control.require_gains("An exported agent")
        self._env = NetworkVectorEnv(
            settings.hyperparameters["n_envs"],
            scenarios[0],
            control=self._control,
            shield=settings.shield,
            loop_costs=True,
        )
        self._restored: AuctionLearning | None = None
        self._best: tables.Auction

    @staticmethod
    def default_steps(scenarios: Sequence[Scenario]) -> int:
        return max(100_000, 2000 * len(scenarios[0].loops))

    @staticmethod
    def hyperparameters(
        scenarios: Sequence[Scenario], algo: str, steps: int, overrides: Mapping[str, Any]
    ) -> dict[str, Any]:
        if len(scenarios) > 1:
            raise InputError("auction learns one network. An agent for several needs maskable-ppo.")
        (scenario,) = scenarios
        if scenario.uses("setpoint"):
            raise InputError(
                "auction would take a setpoint's steps for the plant's own moves. Use maskable-ppo."
            )
        loops = len(scenario.loops)
        widest = max(scenario.loops, key=lambda loop: loop.model.states)
        if widest.model.states > MOST_STATES:
            raise InputError(
                f'loop "{widest.name}" has {widest.model.states} states, with its delay, but auction learns '
                f"models of up to {MOST_STATES}. Use maskable-ppo."
            )
        if steps < _LEAST_STEPS * loops:
            raise InputError(
                f"steps is {steps}, but auction needs at least {_LEAST_STEPS} per loop. Raise it."
            )
        gains = len(scenario.waits) * sum(loop.model.states for loop in scenario.loops)  # entries to be found
        chosen = {
            # Few enough that each environment gets far into an episode, and sees many turns of all loops.
            "n_envs": int(np.clip(steps // max(600, _LEAST_STEPS * loops), 1, 256)),
            "exploration_steps": min(max(4000, 6 * gains, min(steps // 12, 20_000)), int(0.4 * steps)),
            "discount": 0.75,
            "learning_rate": 0.5,
        }
        for key, value in overrides.items():
            if one_of("auction hyperparameter", key, [*chosen, "validation_episodes"]) == "n_envs":
                chosen[key] = integer(key, value, 1, steps // (_LEAST_STEPS * loops))
            elif key == "exploration_steps":
                chosen[key] = integer(key, value, 5 * loops, int(0.9 * steps))
            else:
                chosen[key] = number(key, positive(key, value), high=1.0)
        return chosen

    def restore(self, checkpoint: Path) -> None:
        with within(str(checkpoint)), open_npz(checkpoint, _MAX_BYTES) as arrays:
            require_version(arrays["format_version"].item(), FORMAT_VERSION)
            steps, costs, margins = (arrays[name].tolist() for name in ("steps", "costs", "margins"))
            self._curve = Curve(steps=steps, costs=costs, margins=margins, finished=False)
            self._best = tables.Auction(*(arrays[f"best_{name}"] for name in tables.TABLES))
            self._best.check(self._env.layout)
            self._restored = self._learning(steps[-1])
            self._restored.load_state(arrays)

    def run(self, folder: Path) -> None:
        envs = self._env.num_envs
        exploring = -(-self._settings.hyperparameters["exploration_steps"] // envs)
        rounds = self._settings.steps // envs - exploring
        learning = self._restored
        if learning is None:
            learning = self._learning(0)
            learning.explore(exploring)
            self._checkpoint(folder, learning, exploring * envs)
        checked = self._curve.steps[-1] // envs - exploring
        try:
            for taken in learning.learn(rounds, checked):
                if taken == rounds or taken - checked >= UPDATES // _CHECKPOINTS * (rounds // UPDATES):
                    self._checkpoint(folder, learning, (exploring + taken) * envs)
                    checked = taken
        except NotFiniteError as error:
            raise NotFiniteError(
                f"auction has stopped, since {error}. {folder} keeps the last good checkpoint, "
                f"after {self._curve.steps[-1]:,} steps."
            ) from None
        self._agent(self._best).save(folder / "agent.npz")
        self._curve.finished = True
        write(folder / "curve.json", self._curve)

    def _learning(self, steps_taken: int) -> AuctionLearning:
        chosen = self._settings.hyperparameters
        seed = self._first_episode(steps_taken)
        return AuctionLearning(self._env, seed, chosen["discount"], chosen["learning_rate"])

    def _agent(self, auction: tables.Auction) -> Agent:
        description = f"auction, {self._settings.steps:,} steps"
        return Agent(
            self._env.scenario, self._control, auction, shield=self._settings.shield, description=description
        )

    def _checkpoint(self, folder: Path, learning: AuctionLearning, steps_taken: int) -> None:
        auction = copy.deepcopy(learning.auction)
        agent = self._agent(auction)
        is_best = self._validate([agent], steps_taken)
        if is_best:
            self._best = auction
        curve = self._curve
        arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
        arrays |= {"steps": curve.steps, "costs": curve.costs, "margins": curve.margins}
        arrays |= {f"best_{name}": table for name, table in vars(self._best).items()}
        arrays |= learning.state()
        with atomic(folder / checkpoint_name(self._settings)) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)
        if is_best:
            agent.save(folder / "agent.npz")
        write(folder / "curve.json", curve)
