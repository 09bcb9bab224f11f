"""Trained agents, which run without torch."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from stmpc_gym._formats.runs import agent_files
from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.types import BoolArray, IntArray, Observation, StrPath
from stmpc_gym.design import Advantage, ControlLaw, control_law, designers
from stmpc_gym.policies._agent_file import Stored, read_agent, write_agent
from stmpc_gym.policies._base import Choice, Designed, Policy, Traits
from stmpc_gym.policies._lookahead import LARGEST_TUNED
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._tuning import Race
from stmpc_gym.scenario import Scenario, ScenarioLike, remembered
from stmpc_gym.simulation import Features

_FEATURES: WeakValueDictionary[object, Features] = WeakValueDictionary()  # shared while they are in use
_WORK = 2e6  # per candidate for a general agent's gains
_FAILURE = 0.05  # the share that a baseline must save before a general agent follows it
_LEEWAY = 2.0  # by which a general agent's wait may look costlier than the best, in cost scales
Layer = tuple[NDArray[np.float32], NDArray[np.float32]]  # weight (outputs, inputs), bias (outputs,)


class Agent(Designed):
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
    _traits = Traits(repeatable=True)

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
        self._work_out()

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
            stored, choice = read_agent(Path(path))
            agent = cls(**vars(stored))._fitted(stored.scenario, choice) if choice else cls(**vars(stored))  # noqa: SLF001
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
        own = replace(self._stored, scenario=self.scenario, shield=self.shield)
        own = own if self.follows else replace(own, description=self.description)
        write_agent(Path(path), own, self._stored_choice)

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
            trial = partial(self._trial, scenario)
            return self._fitted(scenario, remembered(f"general {self._digest()}", scenario, Choice, trial))
        return super().for_scenario(scenario)

    def _work_out(self) -> None:
        own = self._stored
        self.features = self.features_for(self.scenario, own.control, own.periods, own.general)
        self._network = Network(own.layers, self.features, len(self.scenario.waits), own.per_wait)

    def _difference(self, scenario: Scenario) -> str | None:
        """The plants and the network must be the same. Noise, loss, alpha and the horizon may differ."""
        return super()._difference(scenario) or self.scenario.difference(scenario)

    def _trial(self, scenario: Scenario) -> Choice:
        """Terminal periods for a new network, and the baseline to follow if the neural network fails on it.

        It sees one decision ahead. That is not enough where unstable loops need particular waits, as when
        their modes change sign, and compete for nearly all slots.
        """
        price, everyone = Advantage.usual_price(scenario), designers(scenario)
        high = max(price, sum(min(designer.rates.values()) for designer in everyone) / len(everyone))
        usual = [tuple(Advantage.usual_periods(scenario, each)) for each in (price, 2 * high)]
        common = (period for period in scenario.common_periods if all(period in d.rates for d in everyone))
        race: Race[Choice] = Race(scenario, _WORK)

        def build(own: Scenario, choice: Choice) -> Policy:
            return choice.leader(own) if choice.follows else self._fitted(own, choice)

        for periods in (*usual, *((period,) * len(everyone) for period in islice(common, 1))):
            race.consider([Choice(periods)], build, 0.01)
        if len(everyone) <= LARGEST_TUNED:
            aware = NoiseAware(scenario)
            race.consider([Choice(aware.periods)], build, 0.03)
            best, race = race.best, Race(scenario, 4 * _WORK)  # a close call needs more episodes
            race.consider([best], build)
            plans = [Choice(each, follows="lookahead") for each in (best.periods, usual[0], aware.periods)]
            for choice in (*plans, Choice(aware.periods, aware.price, follows="noise-aware")):
                race.consider([choice], build, 0.0 if race.best.follows else _FAILURE)
        return race.best

    def _fitted(self, scenario: Scenario, choice: Choice) -> Self:
        """A general agent's weights on any network, under the gains of this choice."""
        own = self.description if not self.follows else self._stored.description
        changes: dict[str, Any] = {"scenario": scenario, "shield": self.shield, "description": own}
        changes |= {"control": control_law(scenario, choice.periods), "periods": choice.periods}
        agent = type(self)(**vars(self._stored) | changes)
        agent._store_choice(choice)  # noqa: SLF001
        if choice.follows:
            agent.description = (
                f"follows {choice.follows} here, since its neural network costs over {_FAILURE:.0%} more"
            )
        return agent

    def _digest(self) -> str:
        return hashlib.sha256(
            b"".join(part.tobytes() for layer in self._stored.layers for part in layer)
        ).hexdigest()


def _periods_of_version_1(scenario: Scenario) -> list[int]:
    """Features of version 1 take each loop's best period, whether or not the network can give it.

    Older agents' weights fit the features that follow from those, so files without `periods` still get them.
    """
    price = Advantage.usual_price(scenario)
    return [designer.best_period(price) for designer in designers(scenario)]


class Network:
    """Layers with ReLU between them, from all features to a score per wait.

    If `per_wait`, they map one wait's features and the rest to that wait's score.
    """

    def __init__(self, layers: Sequence[Layer], features: Features, actions: int, per_wait: bool) -> None:
        self._actions, self._blocks = actions, features.per_wait if per_wait else 0
        width, outputs = features.size - self._blocks * (actions - 1), 1 if per_wait else actions
        for weight, bias in layers:
            if bias.ndim != 1 or weight.shape != (len(bias), width):
                raise InputError(
                    f"a layer's weights have shape {weight.shape}, but must take {width} inputs."
                )
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                raise InputError("a layer's weights hold NaN or infinity.")
            width = len(bias)
        if not layers or width != outputs:
            raise InputError(f"the network must end in a layer of {outputs} outputs.")
        self._layers = [(np.ascontiguousarray(weight.T), bias) for weight, bias in layers]

    def __call__(self, features: Observation, masks: BoolArray | None) -> NDArray[np.float32]:
        """The scores, with minus infinity where a mask is given and rules the wait out."""
        (weight, bias), *others = self._layers
        if not self._blocks:
            scores = _forward(features @ weight + bias, others)
            return scores if masks is None else np.where(masks, scores, -np.inf)
        scores = np.full((len(features), self._actions), -np.inf, np.float32)
        split = self._blocks * self._actions
        rows, actions = np.nonzero(np.ones_like(scores) if masks is None else masks)
        own = features[:, :split].reshape(len(features), self._blocks, -1)[rows, :, actions]
        rest = features[:, split:] @ weight[self._blocks :] + bias
        scores[rows, actions] = _forward(own @ weight[: self._blocks] + rest[rows], others)[:, 0]
        return scores


def _forward(values: NDArray[np.float32], layers: Sequence[Layer]) -> NDArray[np.float32]:
    for weight, bias in layers:
        values = np.maximum(values, 0, out=values) @ weight
        values += bias
    return values
