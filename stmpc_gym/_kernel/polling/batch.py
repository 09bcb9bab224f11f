"""The kernel's state for a batch of polled episodes, behind plain arrays. Arguments are trusted."""

from functools import partial
from typing import Any

import numpy as np

from stmpc_gym._kernel.batch import NO_STARTS, Episodes
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.episode import KEEP, RESET
from stmpc_gym._kernel.outputs import Outcome, new_outcome
from stmpc_gym._kernel.polling import episode, rules
from stmpc_gym._kernel.polling.packing import Polling
from stmpc_gym._kernel.world.packing import PackedPlants
from stmpc_gym._support.types import FloatArray, IntArray

_NO_RULE = np.empty(0), 0  # the entry's scratch and its last slot, for a step that ends after one slot


class PolledEpisodes(Episodes):
    """An action is a row with a sender for each channel. One number stands for all of them."""

    _entry = staticmethod(episode.step)

    def __init__(
        self, model: Model, plants: PackedPlants, polling: Polling, size: int, recorded: int = 0
    ) -> None:
        super().__init__(model, plants, size, recorded, (int(polling.setup["observation_size"]), 0))
        self._polling = polling
        if (channels := model.network["channels"]) > 1:  # on one channel it is quicker to set a number
            self._action = np.zeros((1, channels), np.int64)

    def step(self, actions: IntArray, *, starts: FloatArray = NO_STARTS) -> Outcome:
        return self._run(actions, starts, *_NO_RULE)

    def roll_out(self, fresh: bool, until: int) -> None:
        self._run(
            np.full(self.size, RESET if fresh else KEEP), NO_STARTS, rules.new_scratch(self._model), until
        )

    def _waited(self, rows: Any) -> IntArray:
        """The waits of a loop fill the slots that have passed."""
        slots = self._controllers.clock["slot"][rows]
        return slots[:, None].repeat(self._model.network["loops"], axis=1)

    def _run(self, actions: IntArray, starts: FloatArray, scratch: FloatArray, until: int) -> Outcome:
        senders = actions.reshape(self.size, -1)
        if senders.size < self.size * self._action.size:
            senders = senders.repeat(self._action.size, axis=1)
        out = new_outcome(self.size, *self._widths)
        if self._step is None:
            self._step = partial(self._compiled_step(), *self._arrays(), self._polling[:])
        self._spread(partial(self._step, out[:], starts, scratch, until), senders, is_shared=until > 0)
        return out

    def _first_arguments(self) -> tuple:
        senders = self._action.reshape(1, -1)
        return *self._arrays(), self._polling[:], self._outcome[:], NO_STARTS, *_NO_RULE, senders, 0
