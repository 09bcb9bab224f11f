"""The planners for a world that differs from the model. They read each loop's noise off its surprises."""

from collections.abc import Sequence

import numpy as np

from stmpc_gym._support.types import FloatArray, Observation
from stmpc_gym.design import calm_share, designers
from stmpc_gym.policies._lookahead import Lookahead
from stmpc_gym.scenario import Gusts, Scenario, ScenarioLike
from stmpc_gym.simulation import HIGHEST_LEVEL

_CALM = Gusts(to_rough=0, to_calm=1, ratio=1)


class Reactive(Lookahead):
    """The lookahead, with each loop's noise scaled by its mean surprise. It is told nothing hidden.

    Where the world is the design model there are no surprises, and it is the lookahead.

    It expects at most ten times the mean noise. Where there are gusts it halves the price of a slot, since
    most loops are then calm. Like `Adaptive`, it samples a saturated loop sooner: clipping the best input v
    to u costs (u - v)' H (u - v) more, with H = R_i + B_i' P_T B_i.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        depth: As in `Lookahead`.
        width: As in `Lookahead`. Under gusts it is by default at most 16.
        periods: As in `Lookahead`.
    """

    _NOISE = "the noise that each loop's mean surprise suggests"

    def levels(self, observations: Observation) -> FloatArray:
        """Estimate each loop's noise from the fading mean of its surprises.

        Args:
            observations: (batch, size), as the environment gives them.

        Returns:
            (batch, loops), the noise variance to expect over each loop's next wait, as a multiple of its
            mean.
        """
        mean_surprises = observations[:, self.layout.surprises][:, 1::2]
        return self.layout.unsquash(mean_surprises).clip(1e-3, HIGHEST_LEVEL)

    def _levels(self, observations: Observation) -> FloatArray | None:
        return self.levels(observations) if self.scenario.is_mismatched else None

    def _usual_width(self) -> int:
        width = super()._usual_width()
        return min(width, 16) if self.scenario.uses("gusts") else width

    def _share_of_price(self) -> float:
        return calm_share(self.scenario)


class Adaptive(Reactive):
    """The lookahead, told the gusts and the input limits. It infers each loop's regime from its surprises.

    Where the world is the design model, it is the lookahead.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        depth: As in `Lookahead`.
        width: As in `Lookahead`. Under gusts it is by default at most 16.
        periods: As in `Lookahead`.
    """

    _NOISE = "the noise of each loop's likely regime"

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        depth: int | None = None,
        width: int | None = None,
        periods: int | Sequence[int] | None = None,
    ) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(scenario, depth=depth, width=width, periods=periods)
        gusts = [loop.gusts or _CALM for loop in scenario.loops]
        self._calm, self._rough = np.transpose([each.levels for each in gusts])
        self._share = np.array([each.rough_share for each in gusts])
        usual_wait = round(0.75 * scenario.waits[-1])
        self._memory = np.array([1 - each.to_rough - each.to_calm for each in gusts]) ** usual_wait
        pairs = zip(designers(scenario), self.costs.periods, strict=True)
        self._ranks = np.array(
            [np.linalg.matrix_rank(designer.lifted.W[period]) for designer, period in pairs]
        )

    def levels(self, observations: Observation) -> FloatArray:
        """Estimate each loop's noise by a two-state filter, over its earlier surprises and then the last.

        Args:
            observations: (batch, size), as the environment gives them.

        Returns:
            (batch, loops), the noise variance to expect over each loop's next wait, as a multiple of its
            mean.
        """
        surprises = self.layout.unsquash(observations[:, self.layout.surprises])
        last = surprises[:, 0::2]
        mean = surprises[:, 1::2]
        earlier = np.maximum(2 * mean - last, 0)  # the fading mean before the last sample
        belief = self._share  # the chance of a rough spell
        for surprise in (earlier, last):
            # Rank times the surprise is the level times a chi-square of that rank.
            evidence = surprise * (1 / self._calm - 1 / self._rough) - np.log(self._rough / self._calm)
            rough = belief * np.exp(np.clip(self._ranks / 2 * evidence, -50, 50))
            posterior = rough / (rough + 1 - belief)
            belief = self._share + (posterior - self._share) * self._memory
        return self._calm + belief * (self._rough - self._calm)
