"""What a trained agent's network sees: the observation, worked into a few numbers per wait.

Exported agents store weights for exactly these features. Changing their meaning, or that of the advantage
tables behind them, needs a new VERSION, with this one kept.
"""

import numpy as np
from numpy.typing import NDArray

from stmpc_gym._types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym.design import ControlLaw
from stmpc_gym.design._advantage import advantage
from stmpc_gym.design._designer import per_kind
from stmpc_gym.policies._forecast import Forecast
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import ObservationLayout
from stmpc_gym.simulation._scoring import by_action

VERSION = 1
_PER_WAIT, _OVERALL = 8, 6
_RIVALS = 3  # the loops that decide next, whose states are looked at


class Features:
    """Maps observations to features, with NumPy alone; docs/training.md lists them.

    Their number does not grow with the copies of a loop.
    """

    def __init__(self, scenario: Scenario, control: ControlLaw) -> None:
        costs = advantage(scenario, control)
        self._scenario, self._layout = scenario, ObservationLayout(scenario)
        self._forecast, self._waits = Forecast(scenario, costs), np.array(scenario.waits)
        self._leaders, self._kind_of = np.unique(scenario._kinds, return_inverse=True)
        self.size = _PER_WAIT * len(self._waits) + len(self._leaders) + _OVERALL
        self.scale = _stake(scenario, costs.price)
        stage = min(costs.last_stage, max(1, scenario.horizon // 2))
        usual = [
            by_action(scenario, scenario.wait_sets[leader], costs.tables[leader].usual[stage], np.inf)
            for leader in self._leaders
        ]
        self._liking, self._visits = _habits(np.array(usual) / (self.scale / 4), self._waits)

    def __call__(self, observations: Observation) -> NDArray[np.float32]:
        seen, scenario, longest = self._layout.decode(observations), self._scenario, self._waits[-1]
        rows, countdowns = np.arange(len(seen.loop)), np.clip(seen.countdowns, 0, longest)
        left = np.maximum(np.rint(seen.remaining * scenario.horizon).astype(np.int64), 1)
        span = 2 * longest + 1  # slots from now that the coming decisions can reach
        load = np.bincount((countdowns + span * rows[:, None]).ravel(), minlength=len(rows) * span)
        load = load.reshape(len(rows), span)

        countdowns[rows, seen.loop] = -1
        queue = countdowns.argsort(axis=1, kind="stable")[:, : 1 + _RIVALS]  # the deciding loop comes first
        advantages = self._forecast(seen, queue, left) / self.scale
        harm = self._harm(advantages[:, 1:], countdowns[rows[:, None], queue[:, 1:]], load, left)
        excess, best = _above_best(advantages[:, 0], seen.mask)
        jointly, _ = _above_best(advantages[:, 0] + harm, seen.mask)

        countdowns[rows, seen.loop] = longest  # from there, a loop competes for none of the slots on offer
        wanted = self._liking[self._kind_of, countdowns]  # (batch, loops, slots from the next one on)
        shares = 1 / (wanted @ (load[:, 1:, None] < scenario.channels).astype(np.float32) + 1e-12)
        per_wait = [
            excess / 2,
            jointly / 2,
            np.exp(-4 * np.abs(jointly)),
            np.arcsinh(np.minimum(harm, 100)),
            seen.mask,
            2 * load[:, self._waits] / scenario.channels - 1,
            np.arcsinh(2 * (shares.mT @ wanted)[:, 0, self._waits - 1] / scenario.channels),
            self._visits[self._kind_of, countdowns].sum(axis=1) / scenario.channels,
        ]
        overall = [
            best,
            np.log1p(np.maximum(seen.ages[rows, seen.loop], 0) / 4),
            seen.remaining,
            np.minimum(left / (2 * longest), 1),
            np.minimum((scenario.horizon - left) / (2 * longest), 1),
            load[:, 0] / max(scenario.channels, len(scenario.loops) / 4),
        ]
        kind = self._kind_of[seen.loop, None] == np.arange(len(self._leaders))
        return np.hstack([*per_wait, kind, np.transpose(overall)], dtype=np.float32)

    def _harm(
        self, advantages: FloatArray, countdowns: IntArray, load: IntArray, left: IntArray
    ) -> FloatArray:
        """For each wait, what the rivals lose if its slot was their best and this takes its last channel."""
        harm, rows = np.zeros(load.shape), np.arange(len(load))[:, None]
        if advantages.size and len(self._waits) > 1:
            room = self._scenario.channels - load
            free = room[rows[..., None], countdowns[..., None] + self._waits] > 0
            options = np.where(free, np.minimum(advantages, 1e30), 1e30)
            best, second = np.moveaxis(np.sort(options)[..., :2], -1, 0)
            slots = countdowns + self._waits[options.argmin(axis=-1)]
            at_stake = (room[rows, slots] == 1) & (countdowns < left[:, None]) & (second < 1e30)
            np.add.at(harm, (rows, slots), at_stake * (second - best))
        return harm[:, self._waits]


def _above_best(values: FloatArray, mask: BoolArray) -> tuple[FloatArray, FloatArray]:
    """The values less the best feasible one, and that one, both compressed."""
    best = np.where(mask, values, 1e30).min(axis=1)
    return np.arcsinh(np.clip(values - best[:, None], -100, 100)), np.arcsinh(np.clip(best, -100, 100))


def _stake(scenario: Scenario, price: float) -> float:
    """What a typical choice has at stake, in units of cost."""
    rates = per_kind(scenario, lambda _, designer: min(designer.rates.values()))
    transient = sum(float(np.trace(loop.Q @ loop.initial_moment)) for loop in scenario.loops)
    return max(price, sum(rates) / len(rates)) / 4 or transient / scenario.horizon or 1.0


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
