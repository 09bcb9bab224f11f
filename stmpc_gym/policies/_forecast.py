"""The advantages that loops are expected to face at their coming decisions, with NumPy alone."""

import numpy as np

from stmpc_gym._types import FloatArray, IntArray
from stmpc_gym.design._advantage import Advantage
from stmpc_gym.design._designer import designers
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import DecodedObservation, ObservationLayout


class Forecast:
    def __init__(self, scenario: Scenario, advantage: Advantage) -> None:
        layout = ObservationLayout(scenario)
        self._scenario, self._advantage, self._kinds = scenario, advantage, np.array(scenario._kinds)
        self._lifted = [designer.lifted for designer in designers(scenario)]
        self._state_at = np.array([part.start for part in layout.states_of])
        self._input_at = np.array([part.start for part in layout.inputs_of])

    def __call__(self, seen: DecodedObservation, loops: IntArray, left: IntArray) -> FloatArray:
        """(batch, k, actions) for `loops` of shape (batch, k), with `left` slots to the horizon now.

        An action that is not a loop's own gets infinity.
        """
        result = np.full((*loops.shape, len(self._scenario.waits)), np.inf)
        kinds = self._kinds[loops]
        for kind in np.unique(kinds):
            rows, places = np.nonzero(kinds == kind)
            actions = np.searchsorted(self._scenario.waits, self._scenario.wait_sets[kind])
            values = self._of_kind(kind, seen, rows, loops[rows, places], left[rows])
            result[rows[:, None], places[:, None], actions] = values
        return result

    def _of_kind(
        self, kind: int, seen: DecodedObservation, rows: IntArray, loops: IntArray, left: IntArray
    ) -> FloatArray:
        lifted, table, last = self._lifted[kind], self._advantage.tables[kind], self._advantage.last_stage
        waits, (n, m) = np.array(self._scenario.wait_sets[kind]), lifted.B.shape[1:]
        countdown, age = (
            np.clip(seen.countdowns[rows, loops], 0, waits[-1]),
            np.maximum(seen.ages[rows, loops], 0),
        )
        x = seen.predictions[rows[:, None], self._state_at[loops, None] + np.arange(n), None]
        u = seen.inputs[rows[:, None], self._input_at[loops, None] + np.arange(m), None]
        x = lifted.A[countdown] @ x + lifted.B[countdown] @ u
        # A sample that is yet to come is expected to arrive, with all the noise since the last one.
        coming = countdown > 0
        moment = x * x.mT + lifted.W[coming * np.minimum(age + countdown, waits[-1])]
        age = ~coming * np.minimum(age, table.staleness.shape[1] - 1 - waits[-1])

        left = np.maximum(left - countdown, 0)[:, None]
        stage, slots = np.minimum(left, last), np.minimum(waits, left)
        stale = (
            table.staleness[np.minimum(left - slots, last), age[:, None] + slots]
            - table.staleness[stage, age[:, None]]
        )
        return table.offset[stage[:, 0]] + stale + np.einsum("bwij,bij->bw", table.P[stage[:, 0]], moment)
