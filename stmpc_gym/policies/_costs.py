"""The per-wait costs that the strong baselines decide by."""

from collections.abc import Sequence

from stmpc_gym.policies._base import ControlLike, control_of
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Forecast


class WaitCosts(Forecast):
    """Call it with observations for each wait's expected cost to the deciding loop, above its usual cost.

    A loop's usual cost is that of sampling every `periods[l]` slots, and each sample is charged `price`,
    which stands for what its slot is worth to the others. By default both suit the network.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        control: ControlLike = "mpc",
        periods: int | Sequence[int] | None = None,
        price: float | None = None,
    ) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(scenario, control_of(scenario, control), periods, price)  # type: ignore[arg-type]
