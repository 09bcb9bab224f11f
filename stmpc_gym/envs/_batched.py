"""The checked batch of episodes under both vector interfaces, Gymnasium's and Stable-Baselines3's."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from stmpc_gym._errors import InputError
from stmpc_gym._types import BoolArray, FloatArray, IntArray
from stmpc_gym.envs._setup import Setup, checked_actions, masked
from stmpc_gym.scenario._values import whole
from stmpc_gym.simulation._batch import NO_STARTS, Batch
from stmpc_gym.simulation._entries import KEEP, RESET
from stmpc_gym.simulation._structures import Outcome


class Batched:
    def __init__(self, setup: Setup, size: int, render_mode: str | None) -> None:
        if render_mode is not None:
            raise InputError(
                "the native vector environment does not render. Render a single environment, or use "
                'gym.make_vec(..., vectorization_mode="sync").'
            )
        self._scenario, self._repairs = setup.scenario, setup.repairs
        self.size = whole("the number of environments", size, 1, 10**7)
        first = secrets.randbits(63)
        self._batch = Batch.seeded(setup.model, range(first, first + self.size))
        self._started = False

    def seed(self, seeds: Sequence[int | None], which: BoolArray | None = None) -> None:
        if len(seeds) != self.size:
            raise InputError(f"there are {len(seeds)} seeds for {self.size} environments.")
        checked = [None if seed is None else whole("seed", seed, 0, 2**128) for seed in seeds]
        for index, seed in enumerate(checked):
            if seed is not None and (which is None or which[index]):
                self._batch.seed(index, seed)

    def reset(self, which: BoolArray, starts: FloatArray = NO_STARTS) -> Outcome:
        """Start the next episode where `which` says. The outcome covers the others too."""
        self._started = True
        return self._batch.step(np.where(which, RESET, KEEP), starts)

    def step(self, actions: Any, restart: BoolArray | None = None) -> Outcome:
        """Take the actions, except where `restart` asks for the next episode instead."""
        self.require_reset("step")
        chosen = checked_actions(actions, self.size, len(self._scenario.waits))
        if restart is not None:
            chosen[restart] = RESET
        if not self._repairs:
            self._refuse_masked(chosen)
        return self._batch.step(chosen)

    def masks(self) -> BoolArray:
        self.require_reset("action_masks")
        return self._batch.state.masks.astype(bool)

    def _refuse_masked(self, actions: IntArray) -> None:
        masks, clocks = self._batch.state.masks, self._batch.state.clocks
        for index in np.flatnonzero((actions >= 0) & (masks[np.arange(self.size), actions] == 0)):
            error = masked(
                self._scenario, clocks["loop"][index], clocks["slot"][index], actions[index], masks[index]
            )
            raise InputError(f"environment {index}: {error}")

    def require_reset(self, what: str) -> None:
        if not self._started:
            raise ResetNeeded(f"{what} came before reset. Call reset first.")
