"""The per-wait costs that the strong baselines decide by."""

from collections.abc import Sequence

from stmpc_gym.policies._base import ControlLike, control_of
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Forecast


class WaitCosts(Forecast):
    """The costs that the strong baselines decide by. Call it with observations, or `plan` with it.

    It gives each wait's expected cost to the deciding loop, above that loop's usual cost.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        control: The gains, as in `Policy`.
        periods: A loop's usual cost is that of sampling at its period, in slots. By default they suit the
            network.
        price: What each sample is charged for its slot. By default it suits the network.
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
