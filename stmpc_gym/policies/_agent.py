"""Trained agents, which run without torch."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np

from stmpc_gym._formats.runs import agent_files
from stmpc_gym._support.errors import within
from stmpc_gym._support.types import BoolArray, IntArray, Observation, StrPath
from stmpc_gym.design import Advantage, ControlLaw, shared_gains
from stmpc_gym.policies._agent_file import Stored, read_agent, write_agent
from stmpc_gym.policies._auction import Auction, quote
from stmpc_gym.policies._base import AnyHorizon, Policy
from stmpc_gym.policies._network import Layer, Network
from stmpc_gym.scenario import Scenario, ScenarioLike, other_episodes
from stmpc_gym.simulation import Features

_FEATURES: WeakValueDictionary[object, Features] = WeakValueDictionary()  # shared while they are in use


def features_of(
    scenario: Scenario, control: ControlLaw, periods: Sequence[int], general: bool, surprises: bool
) -> Features:
    """Get what an agent's network sees."""
    key = scenario, control, tuple(periods), general, surprises
    return _FEATURES.get(key) or _FEATURES.setdefault(
        key, Features(scenario, control, periods, general, surprises)
    )


def usual_periods(scenario: Scenario) -> list[int]:
    """Choose the periods behind a new agent's features."""
    return Advantage.usual_periods(scenario, Advantage.usual_price(scenario))


class Agent(AnyHorizon, Policy):
    """A trained scheduler, which needs no torch. Get one from `train` or `Agent.load`.

    A neural network gives its Stable-Baselines3 model's deterministic actions.

    Args:
        scenario: What it was trained on.
        control: The gains that it was trained under.
        layers: Each layer's weight, (outputs, inputs), and bias. There is a ReLU between layers. An agent of
            the algorithm `auction` has its tables here.
        masked: Whether it chooses among the feasible waits alone. If not, it may pick a masked one, as its
            model does.
        shield: Whether it was trained behind the shield.
        description: For reports.
        periods: The periods behind its features, in slots. By default they suit the network.
        per_wait: Whether the same weights score each wait in turn.
        general: Whether it was trained on several scenarios, and fits any. It then takes that scenario's
            gains.
        surprises: As in `Features`.
    """

    def __init__(
        self,
        scenario: Scenario,
        control: ControlLaw,
        layers: Sequence[Layer] | Auction,
        *,
        masked: bool = True,
        shield: bool = False,
        description: str = "",
        periods: Sequence[int] | None = None,
        per_wait: bool = False,
        general: bool = False,
        surprises: bool = True,
    ) -> None:
        super().__init__(scenario, control)
        self.shield = shield
        self.description = description
        if isinstance(layers, Auction):
            layers.check(self.layout)
        else:
            layers = tuple(layers)
            periods = usual_periods(scenario) if periods is None else periods
        self._stored = Stored(
            scenario, control, layers, masked, shield, description, periods, per_wait, general, surprises
        )
        self._refresh()

    @classmethod
    def load(cls, path: StrPath, scenario: ScenarioLike | None = None) -> Any:
        """Read an exported agent.

        Args:
            path: An .npz file.
            scenario: If it is given, the agent is checked against it, and adopts its horizon.

        Returns:
            The agent. A file of format version 2 may stand for a baseline, which is then returned.
        """
        with within(str(path)):
            stored, baseline = read_agent(Path(path))
            agent = cls(**vars(stored))
            if scenario is None:
                return baseline or agent
            scenario = Scenario.load(scenario)
            if baseline and not other_episodes(stored.scenario, scenario):
                return baseline.for_scenario(scenario)
            return agent._fitted(scenario) if stored.general else agent.for_scenario(scenario)

    @classmethod
    def load_run(cls, folder: StrPath, scenario: ScenarioLike | None = None) -> list[Self]:
        """Read all agents of a training run.

        Args:
            folder: The run's.
            scenario: As in `load`.

        Returns:
            The agent of each training seed.
        """
        agents = []
        for path, finished in agent_files(Path(folder)):
            agent = cls.load(path, scenario)
            if not finished:
                agent.description += " (training is unfinished)"
            agents.append(agent)
        return agents

    def save(self, path: StrPath) -> None:
        """Write the agent, with its scenario and its gains.

        Args:
            path: An .npz file.
        """
        write_agent(Path(path), self._as_it_is_now())

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        if isinstance(self._stored.layers, Auction):
            return self._cheapest_bid(self._stored.layers, observations, masks)
        scores = self._network(self.features(observations), masks if self._stored.masked else None)
        return scores.argmax(axis=1)

    def for_scenario(self, scenario: Scenario) -> Self:
        if self._stored.general and scenario.digest != self.scenario.digest:
            return self._fitted(scenario)
        return super().for_scenario(scenario)

    def _cheapest_bid(self, auction: Auction, observations: Observation, masks: BoolArray) -> IntArray:
        remaining = observations[:, self.layout.remaining.start].astype(np.float64)
        slots = np.rint((1 - remaining) * self.scenario.horizon).astype(np.int64)
        quoted = quote(auction, self.layout, observations, slots)
        return np.where(masks, quoted.costs + quoted.prices, np.inf).argmin(axis=1)

    def _refresh(self) -> None:
        stored = self._stored
        if not isinstance(stored.layers, Auction):  # whose tables hold at any horizon
            assert stored.periods is not None
            self.features = features_of(
                self.scenario, stored.control, stored.periods, stored.general, stored.surprises
            )
            self._network = Network(stored.layers, self.features, len(self.scenario.waits), stored.per_wait)

    def _as_it_is_now(self) -> Stored:
        """Take in the attributes that the user may have changed."""
        return replace(self._stored, scenario=self.scenario, shield=self.shield, description=self.description)

    def _difference(self, scenario: Scenario) -> str | None:
        """It has learned which slots are usually free, so the network must be the same too."""
        is_same = (self.scenario.periods, self.scenario.channels) == (scenario.periods, scenario.channels)
        return super()._difference(scenario) or (None if is_same else "the channels or the periods differ")

    def _fitted(self, scenario: Scenario) -> Self:
        """Put a general agent's weights on any network, under that network's gains."""
        stored = replace(
            self._as_it_is_now(), scenario=scenario, control=shared_gains(scenario), periods=None
        )
        return type(self)(**vars(stored))
