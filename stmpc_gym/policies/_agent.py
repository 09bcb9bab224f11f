"""Trained agents, which run without torch."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Self
from weakref import WeakValueDictionary

from stmpc_gym._formats.runs import agent_files
from stmpc_gym._support.errors import within
from stmpc_gym._support.memo import remembered
from stmpc_gym._support.types import BoolArray, IntArray, Observation, StrPath
from stmpc_gym.design import Advantage, ControlLaw, control_law, designers
from stmpc_gym.policies._agent_file import Stored, read_agent, write_agent
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._lookahead import LARGEST_TUNED, Lookahead
from stmpc_gym.policies._network import Layer, Network
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._tuning import Race
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Features

_FEATURES: WeakValueDictionary[object, Features] = WeakValueDictionary()  # shared while they are in use
_WORK = 2e6  # per candidate for a general agent's gains
_FAILURE = 0.05  # the share that a baseline must save before a general agent follows it
_Choice = tuple[tuple[int, ...], str]
_LEEWAY = 2.0  # by which a general agent's wait may look costlier than the best, in cost scales


class Agent(Policy):
    """A trained neural network that schedules, and needs no torch. Get one from `train` or `Agent.load`.

    It gives its Stable-Baselines3 model's deterministic actions.

    Args:
        scenario: What it was trained on.
        control: The gains that it was trained under.
        layers: Each layer's weight, (outputs, inputs), and bias. There is a ReLU between layers.
        masked: Whether it chooses among the feasible waits alone. If not, it may pick a masked one, as its
            model does.
        shield: Whether it was trained behind the shield.
        description: For reports.
        periods: The periods behind its features, in slots. None stands for those of features of version 1.
        per_wait: Whether the same weights score each wait in turn.
        general: Whether it was trained on several scenarios, and fits any. Unlike its model, it then never
            picks a wait whose predicted cost is far above the best one's.
    """

    thread_safe = True
    _fallback: Policy | None = None  # see `_trial`

    def __init__(
        self,
        scenario: Scenario,
        control: ControlLaw,
        layers: Sequence[Layer],
        *,
        masked: bool = True,
        shield: bool = False,
        description: str = "",
        periods: Sequence[int] | None = None,
        per_wait: bool = False,
        general: bool = False,
    ) -> None:
        super().__init__(scenario, control)
        self.shield, self.description = shield, description
        self._stored = Stored(
            scenario, control, tuple(layers), masked, shield, description, periods, per_wait, general
        )
        self.features = self.features_for(scenario, control, periods, general)
        self._network = Network(layers, self.features, len(scenario.waits), per_wait)

    @staticmethod
    def features_for(
        scenario: Scenario, control: ControlLaw, periods: Sequence[int] | None, general: bool
    ) -> Features:
        """Get the `features` of an agent that does not exist yet.

        Args:
            scenario: The network.
            control: The gains.
            periods: As in `Agent`.
            general: As in `Agent`.

        Returns:
            The map from observations to what its network sees.
        """
        periods = _periods_of_version_1(scenario) if periods is None else periods
        key = scenario, control, tuple(periods), general
        if (features := _FEATURES.get(key)) is None:
            features = _FEATURES[key] = Features(
                scenario, control, control_law(scenario, periods).periods, general
            )
        return features

    @classmethod
    def load(cls, path: StrPath, scenario: ScenarioLike | None = None) -> Self:
        """Read an exported agent.

        Args:
            path: An .npz file.
            scenario: If it is given, the agent is checked against it, and adopts its horizon.

        Returns:
            The agent.
        """
        with within(str(path)):
            agent = cls(**vars(read_agent(Path(path))))
            return agent if scenario is None else agent.for_scenario(Scenario.load(scenario))

    @classmethod
    def load_run(cls, folder: StrPath) -> list[Self]:
        """Read all agents of a training run.

        Args:
            folder: The run's.

        Returns:
            The agent of each training seed.
        """
        agents = []
        for path, finished in agent_files(Path(folder)):
            agents.append(cls.load(path))
            agents[-1].description += "" if finished else " (training is unfinished)"
        return agents

    def save(self, path: StrPath) -> None:
        """Write the agent, with its scenario and its gains.

        Args:
            path: An .npz file.
        """
        write_agent(Path(path), replace(self._stored, shield=self.shield, description=self.description))

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        if self._fallback:
            return self._fallback.choose(observations, masks)
        features = self.features(observations)
        if self._stored.general:
            # The veto. On a network unlike those that it was trained on, a neural network's scores can be far
            # off, while the features' costs stay right. So it chooses among the cheaper waits alone.
            masks = self.features.within(features, masks, _LEEWAY)
        return self._network(features, masks if self._stored.masked else None).argmax(axis=1)

    def for_scenario(self, scenario: Scenario) -> Self:
        if self._stored.general and scenario != self.scenario:
            periods, fallback = remembered(
                f"general {self._digest()}", scenario, _Choice, partial(self._trial, scenario)
            )
            return self._under(scenario, periods, fallback)
        super().for_scenario(scenario)
        if scenario.horizon == self.scenario.horizon:
            return self
        return self._with(scenario=self.scenario.override(horizon=scenario.horizon))

    def _difference(self, scenario: Scenario) -> str | None:
        """The plants and the network must be the same. Noise, loss, alpha and the horizon may differ."""
        return super()._difference(scenario) or self.scenario.difference(scenario)

    def _trial(self, scenario: Scenario) -> _Choice:
        """Terminal periods for a new network, and the baseline to follow if the neural network fails on it.

        It sees one decision ahead. That is not enough where unstable loops need particular waits, as when
        their modes change sign, and compete for nearly all slots.
        """
        price, everyone = Advantage.usual_price(scenario), designers(scenario)
        high = max(price, sum(min(designer.rates.values()) for designer in everyone) / len(everyone))
        usual = [tuple(Advantage.usual_periods(scenario, each)) for each in (price, 2 * high)]
        common = (period for period in scenario.common_periods if all(period in d.rates for d in everyone))
        race: Race[_Choice] = Race(scenario, _WORK)

        def consider(periods: tuple[int, ...], fallback: str, margin: float) -> None:
            race.consider([(periods, fallback)], lambda own, choice: self._under(own, *choice), margin)

        for periods in (*usual, *((period,) * len(everyone) for period in islice(common, 1))):
            consider(periods, "", 0.01)
        if len(everyone) <= LARGEST_TUNED:
            tuned = NoiseAware(scenario).periods
            consider(tuned, "", 0.03)
            best, race = race.best[0], Race(scenario, 4 * _WORK)  # a close call needs more episodes
            consider(best, "", 0.0)
            plans = [(periods, "lookahead") for periods in (best, usual[0], tuned)]
            for periods, fallback in (*plans, (tuned, "noise-aware")):
                consider(periods, fallback, 0.0 if race.best[1] else _FAILURE)
        return race.best

    def _under(self, scenario: Scenario, periods: tuple[int, ...], fallback: str = "") -> Self:
        agent = self._with(scenario=scenario, control=control_law(scenario, periods), periods=periods)
        if fallback:
            build = partial(Lookahead, periods=periods) if fallback == "lookahead" else NoiseAware
            agent._fallback = build(scenario)  # noqa: SLF001
            agent.description = (
                f"follows {fallback} here, since its neural network costs over {_FAILURE:.0%} more"
            )
        return agent

    def _digest(self) -> str:
        return hashlib.sha256(
            b"".join(part.tobytes() for layer in self._stored.layers for part in layer)
        ).hexdigest()

    def _with(self, **changes: Any) -> Self:
        stored = replace(self._stored, shield=self.shield, description=self.description)
        return type(self)(**vars(stored) | changes)


def _periods_of_version_1(scenario: Scenario) -> list[int]:
    """The first release took each loop's best period, whether or not the network could give it.

    Its agents' weights fit the features that follow from those, so files without `periods` still get them.
    """
    price = Advantage.usual_price(scenario)
    return [designer.best_period(price) for designer in designers(scenario)]
