"""Trained agents, which run without torch."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self, cast
from weakref import WeakValueDictionary

import numpy as np

from stmpc_gym._formats.runs import agent_files
from stmpc_gym._support.errors import within
from stmpc_gym._support.types import BoolArray, IntArray, Observation, StrPath
from stmpc_gym.design import Advantage, ControlLaw, control_law, designers
from stmpc_gym.policies._agent_file import Stored, read_agent, write_agent
from stmpc_gym.policies._auction import Auction, quote
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._designed import Choice, Designed
from stmpc_gym.policies._lookahead import LARGEST_TUNED
from stmpc_gym.policies._network import Layer, Network
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._tuning import Race
from stmpc_gym.scenario import Scenario, ScenarioLike, remembered
from stmpc_gym.simulation import Features

_FEATURES: WeakValueDictionary[object, Features] = WeakValueDictionary()  # shared while they are in use
_WORK = 2e6  # per candidate for a general agent's gains
_FAILURE = 0.05  # the share that a baseline must save before a general agent follows it
_LEEWAY = 2.0  # by which a general agent's wait may look costlier than the best, in cost scales


class Agent(Designed):
    """A trained scheduler, which needs no torch. Get one from `train` or `Agent.load`.

    The arguments describe a neural network, which gives its Stable-Baselines3 model's deterministic actions.
    An agent of the algorithm `auction` has tables in its place.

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
        self.shield = shield
        self.description = description
        self._stored = Stored(
            scenario, control, tuple(layers), masked, shield, description, periods, per_wait, general
        )
        self._refresh()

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
        features = _FEATURES.get(key)
        if features is None:
            features = Features(scenario, control, control_law(scenario, periods).periods, general)
            _FEATURES[key] = features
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
            stored, choice = read_agent(Path(path))
            if isinstance(stored.layers, Auction):
                parts = stored.scenario, stored.control, stored.layers, stored.shield, stored.description
                agent = cast(Self, AuctionAgent(*parts))
            else:
                agent = cls(**vars(stored))
            if choice:
                agent = agent._fitted(stored.scenario, choice)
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
            agent = cls.load(path)
            if not finished:
                agent.description += " (training is unfinished)"
            agents.append(agent)
        return agents

    def save(self, path: StrPath) -> None:
        """Write the agent, with its scenario and its gains.

        Args:
            path: An .npz file.
        """
        write_agent(Path(path), self._as_it_is_now(), self._stored_choice)

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        if self._leader:
            return self._leader.choose(observations, masks)
        features = self.features(observations)
        if self._stored.general:
            # The veto. On a network unlike those that it was trained on, a neural network's scores can be far
            # off, while the features' costs stay right. So it chooses among the cheaper waits alone.
            masks = self.features.within(features, masks, _LEEWAY)
        return self._network(features, masks if self._stored.masked else None).argmax(axis=1)

    def for_scenario(self, scenario: Scenario) -> Self:
        if self._stored.general and scenario != self.scenario:
            choice = remembered(f"general {self._digest()}", scenario, Choice, partial(self._trial, scenario))
            return self._fitted(scenario, choice)
        return super().for_scenario(scenario)

    def _refresh(self) -> None:
        stored = self._stored
        self.features = self.features_for(self.scenario, stored.control, stored.periods, stored.general)
        self._network = Network(self._layers(), self.features, len(self.scenario.waits), stored.per_wait)

    def _layers(self) -> Sequence[Layer]:
        return cast(Sequence[Layer], self._stored.layers)

    def _as_it_is_now(self) -> Stored:
        """Take in the attributes that the user may have changed. Following a baseline is no such change."""
        description = self._stored.description if self.follows else self.description
        return replace(self._stored, scenario=self.scenario, shield=self.shield, description=description)

    def _difference(self, scenario: Scenario) -> str | None:
        """It has learned which slots are usually free, so the network must be the same too."""
        is_same = (self.scenario.periods, self.scenario.channels) == (scenario.periods, scenario.channels)
        return super()._difference(scenario) or (None if is_same else "the channels or the periods differ")

    def _trial(self, scenario: Scenario) -> Choice:
        """Choose terminal periods for a new network, and a baseline to follow if the agent fails on it.

        It sees one decision ahead. That is not enough where unstable loops need particular waits, as when
        their modes change sign, and compete for nearly all slots.
        """

        def build(sample: Scenario, choice: Choice) -> Policy:
            return choice.leader(sample) if choice.follows else self._fitted(sample, choice)

        candidates = _likely_periods(scenario)
        race: Race[Choice] = Race(scenario, _WORK)
        for periods in candidates:
            race.consider([Choice(periods)], build, margin=0.01)
        if len(scenario.loops) > LARGEST_TUNED:
            return race.best
        aware = NoiseAware(scenario)
        race.consider([Choice(aware.periods)], build, margin=0.03)

        final: Race[Choice] = Race(scenario, 4 * _WORK)  # a close call needs more episodes
        final.consider([race.best], build)
        plans = [
            Choice(each, follows="lookahead") for each in (race.best.periods, candidates[0], aware.periods)
        ]
        for baseline in (*plans, Choice(aware.periods, aware.price, follows="noise-aware")):
            final.consider([baseline], build, margin=0.0 if final.best.follows else _FAILURE)
        return final.best

    def _fitted(self, scenario: Scenario, choice: Choice) -> Self:
        """Put a general agent's weights on any network, under the gains of this choice."""
        control = control_law(scenario, choice.periods)
        stored = replace(self._as_it_is_now(), scenario=scenario, control=control, periods=choice.periods)
        agent = type(self)(**vars(stored))
        agent._store_choice(choice)  # noqa: SLF001
        if choice.follows:
            agent.description = (
                f"follows {choice.follows} here, since its neural network costs over {_FAILURE:.0%} more"
            )
        return agent

    def _digest(self) -> str:
        weights = b"".join(part.tobytes() for layer in self._layers() for part in layer)
        return hashlib.sha256(weights).hexdigest()


class AuctionAgent(Agent):
    """An agent that the algorithm `auction` has trained."""

    thread_safe = True

    def __init__(
        self, scenario: Scenario, control: ControlLaw, auction: Auction, shield: bool, description: str
    ) -> None:
        Designed.__init__(self, scenario, control)
        auction.check(self.layout)
        self.shield = shield
        self.description = description
        self._auction = auction
        self._stored = Stored(scenario, control, auction, True, shield, description, None, False, False)

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        remaining = observations[:, self.layout.remaining.start].astype(np.float64)
        slots = np.rint((1 - remaining) * self.scenario.horizon).astype(np.int64)
        quoted = quote(self._auction, self.layout, observations, slots)
        return np.where(masks, quoted.costs + quoted.prices, np.inf).argmin(axis=1)

    def _refresh(self) -> None:
        """Its tables hold at any horizon."""


def _likely_periods(scenario: Scenario) -> list[tuple[int, ...]]:
    """List terminal periods to try: those at the usual price, at a high one, and one that all loops share."""
    loops = designers(scenario)
    price = Advantage.usual_price(scenario)
    mean_cost = sum(min(designer.rates.values()) for designer in loops) / len(loops)
    candidates = [
        tuple(Advantage.usual_periods(scenario, each)) for each in (price, 2 * max(price, mean_cost))
    ]
    for period in scenario.common_periods:
        if all(period in designer.rates for designer in loops):
            return [*candidates, (period,) * len(loops)]
    return candidates


def _periods_of_version_1(scenario: Scenario) -> list[int]:
    """Features of version 1 take each loop's best period, whether or not the network can give it.

    Older agents' weights fit the features that follow from those, so files without `periods` still get them.
    """
    price = Advantage.usual_price(scenario)
    return [designer.best_period(price) for designer in designers(scenario)]
