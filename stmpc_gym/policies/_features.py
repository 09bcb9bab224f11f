"""What a trained agent's network sees: the observation, worked into a few numbers per wait.

Exported agents store weights for exactly these features. Changing their meaning, or that of the advantage
tables behind them, needs a new VERSION, with this one kept.
"""

import numpy as np
from numpy.typing import NDArray

from stmpc_gym._types import FloatArray, IntArray, Observation
from stmpc_gym.design import ControlLaw
from stmpc_gym.design._advantage import advantage
from stmpc_gym.design._designer import per_kind
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import DecodedObservation, ObservationLayout
from stmpc_gym.simulation._scoring import by_action

VERSION = 1
PER_WAIT = 6


class Features:
    """Maps observations to features, with NumPy alone. Their number does not grow with copies of a loop.

    Per wait: its advantage above the best feasible one, in two scales; whether it is feasible; how full its
    slot is; how much the other loops want that slot for their next decision; and how often they come to it
    later. Then which kind of loop decides, its best advantage and its sample's age, and the time left.
    """

    def __init__(self, scenario: Scenario, control: ControlLaw) -> None:
        costs = advantage(scenario, control)
        self._scenario, self._layout, self._last_stage = (
            scenario,
            ObservationLayout(scenario),
            costs.last_stage,
        )
        self._waits = np.array(scenario.waits)
        leaders, self._kind_of = np.unique(scenario._kinds, return_inverse=True)
        self._tables = [costs.tables[leader] for leader in leaders]
        self._actions = [np.searchsorted(scenario.waits, scenario.wait_sets[leader]) for leader in leaders]
        rates = per_kind(scenario, lambda _, designer: min(designer.rates.values()))
        # What a typical choice has at stake, in units of cost.
        self.scale = max(costs.price / 4, sum(rates) / len(rates) / 4) or self._noise_free_scale()
        stage = min(costs.last_stage, max(1, scenario.horizon // 2))
        usual = [
            by_action(scenario, scenario.wait_sets[leader], table.usual[stage], np.inf)
            for leader, table in zip(leaders, self._tables, strict=True)
        ]
        self._liking, self._visits = _habits(np.array(usual) / (self.scale / 4), self._waits)
        self.size = PER_WAIT * len(self._waits) + len(leaders) + 6

    def __call__(self, observations: Observation) -> NDArray[np.float32]:
        seen, scenario = self._layout.decode(observations), self._scenario
        rows, kind = np.arange(len(seen.loop)), self._kind_of[seen.loop]
        left = np.maximum(np.rint(seen.remaining * scenario.horizon).astype(np.int64), 1)
        age = np.maximum(seen.ages[rows, seen.loop], 0)
        own = self._advantages(seen, kind, left, age) / self.scale
        best = np.where(seen.mask, own, 1e30).min(axis=1)
        excess = np.arcsinh(np.clip(own - best[:, None], -100, 100))

        longest = scenario.waits[-1]
        countdowns = np.clip(seen.countdowns, 0, longest)
        load = np.bincount(
            (countdowns + (longest + 1) * rows[:, None]).ravel(), minlength=len(rows) * (longest + 1)
        )
        load = load.reshape(len(rows), -1)
        fullness = (load[:, self._waits] / scenario.channels).astype(np.float32)
        countdowns[rows, seen.loop] = longest  # the deciding loop does not compete with itself
        wanted = self._liking[self._kind_of, countdowns]  # (batch, loops, longest wait twice)
        free = np.ones((len(rows), 2 * longest), dtype=np.float32)
        free[:, :longest] = load[:, 1:] < scenario.channels
        shares = 1 / (wanted @ free[:, :, None] + 1e-12)
        demand = (shares.mT @ wanted)[:, 0, self._waits - 1] / scenario.channels
        visits = self._visits[self._kind_of, countdowns].sum(axis=1) / scenario.channels

        overall = [
            np.arcsinh(np.clip(best, -100, 100)),
            np.log1p(age / 4),
            seen.remaining,
            np.minimum(left / (2 * longest), 1),
            np.minimum((scenario.horizon - left) / (2 * longest), 1),
            load[:, 0] / max(scenario.channels, len(scenario.loops) / 4),
        ]
        per_wait = [
            excess / 2,
            np.exp(-4 * np.abs(excess)),
            seen.mask,
            2 * fullness - 1,
            np.arcsinh(2 * demand),
            visits,
        ]
        return np.hstack(
            [*per_wait, kind[:, None] == np.arange(len(self._tables)), np.transpose(overall)],
            dtype=np.float32,
        )

    def _advantages(
        self, seen: DecodedObservation, kinds: IntArray, left: IntArray, age: IntArray
    ) -> FloatArray:
        """The deciding loop's advantage of each action; see AdvantageTable."""
        result = np.full(seen.mask.shape, np.inf)
        stages = np.minimum(left, self._last_stage)
        for kind in np.unique(kinds):
            table, actions, rows = self._tables[kind], self._actions[kind], np.flatnonzero(kinds == kind)
            x, stage, waits = seen.sample[rows, : table.P.shape[-1]], stages[rows], self._waits[actions]
            old = np.minimum(age[rows], table.staleness.shape[1] - 1 - waits[-1])[:, None]
            slots = np.minimum(waits, left[rows, None])
            after = np.minimum(left[rows, None] - slots, self._last_stage)
            stale = table.staleness[after, old + slots] - table.staleness[stage[:, None], old]
            state = np.einsum("bwij,bij->bw", table.P[stage], x[:, :, None] * x[:, None, :])
            result[rows[:, None], actions] = table.offset[stage] + stale + state
        return result

    def _noise_free_scale(self) -> float:
        start = sum(float(np.trace(loop.Q @ loop.initial_moment)) for loop in self._scenario.loops)
        return start / self._scenario.horizon or 1.0


def _habits(usual: FloatArray, waits: IntArray) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """For each kind of loop and each countdown, by slots from now: which it likes, and which it comes to.

    A loop is taken to choose among its waits by a softmax of their usual advantages.
    """
    longest = int(waits[-1])
    choice = np.zeros((len(usual), longest + 1))
    choice[:, waits] = np.exp(-np.minimum(usual - usual.min(axis=1, keepdims=True), 20)) * np.isfinite(usual)
    choice /= choice.sum(axis=1, keepdims=True)
    renewal = np.zeros_like(choice)  # the chance of a transmission w slots after one
    renewal[:, 0] = 1
    for slot in range(1, longest + 1):
        renewal[:, slot] = (choice[:, 1 : slot + 1] * renewal[:, slot - 1 :: -1]).sum(axis=1)
    liking = np.zeros((len(usual), longest + 1, 2 * longest), dtype=np.float32)
    visits = np.zeros_like(liking)
    for countdown in range(longest):
        liking[:, countdown, countdown : countdown + longest] = choice[:, 1:]
        visits[:, countdown, countdown : countdown + longest] = renewal[:, 1:] - choice[:, 1:]
    return liking, visits[:, :, waits - 1]
