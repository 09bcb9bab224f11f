"""Trained agents, which run without torch."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from stmpc_gym._formats.runs import agent_files
from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.ids import SCENARIO_OF_ID
from stmpc_gym._support.types import BoolArray, IntArray, Observation, StrPath
from stmpc_gym.design import Advantage, ControlLaw, designers
from stmpc_gym.policies._agent_file import Stored, read_agent, write_agent
from stmpc_gym.policies._base import Policy
from stmpc_gym.scenario import Loop, Scenario, ScenarioLike
from stmpc_gym.simulation import Features

Layer = tuple[NDArray[np.float32], NDArray[np.float32]]  # weight (outputs, inputs), bias (outputs,)


class Agent(Policy):
    """A network that `train` fitted. It gives its Stable-Baselines3 model's deterministic actions.

    An agent of an algorithm without masks may pick a masked action, as its model does.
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
    ) -> None:
        super().__init__(scenario, control)
        self.shield, self.description = shield, description
        self._features, self._layers, self._masked = (
            Features(scenario, control, periods or first_periods(scenario)),
            tuple(layers),
            masked,
        )
        self._periods = periods
        width = self._features.size
        for weight, bias in layers:
            if bias.ndim != 1 or weight.shape != (len(bias), width):
                raise InputError(
                    f"a layer's weights have shape {weight.shape}, but must take {width} inputs."
                )
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                raise InputError("a layer's weights hold NaN or infinity.")
            width = len(bias)
        if not layers or width != len(scenario.waits):
            raise InputError(
                f"the network must end in a layer of {len(scenario.waits)} outputs, one per wait."
            )

    @classmethod
    def load(cls, path: StrPath, scenario: ScenarioLike | None = None) -> Self:
        """Read an exported .npz file. Given a scenario, check that it fits, and adopt its horizon."""
        with within(str(path)):
            agent = cls(**vars(read_agent(Path(path))))
            return agent if scenario is None else agent.for_scenario(Scenario.load(scenario))

    @classmethod
    def load_run(cls, folder: StrPath) -> list[Self]:
        """The agent of each seed of a training run."""
        agents = []
        for path, finished in agent_files(Path(folder)):
            agents.append(cls.load(path))
            agents[-1].description += "" if finished else " (training is unfinished)"
        return agents

    def save(self, path: StrPath) -> None:
        write_agent(Path(path), self._stored(self.scenario))

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        values = self._features(observations)
        for weight, bias in self._layers[:-1]:
            values = np.maximum(values @ weight.T + bias, 0)
        weight, bias = self._layers[-1]
        values = values @ weight.T + bias
        return (np.where(masks, values, -np.inf) if self._masked else values).argmax(axis=1)

    def _difference(self, scenario: Scenario) -> str | None:
        """The plants and the network must be the same. Noise, loss, alpha and the horizon may differ."""
        if difference := super()._difference(scenario):
            return difference
        if (self.scenario.channels, self.scenario.periods) != (scenario.channels, scenario.periods):
            return "the channels or the periods differ"
        if [loop.delay for loop in self.scenario.loops] != [loop.delay for loop in scenario.loops]:
            return "the delays differ"
        return _other_field(self.scenario, scenario, ("A", "B", "Q", "R"))

    def for_scenario(self, scenario: Scenario) -> Self:
        super().for_scenario(scenario)
        if scenario.horizon == self.scenario.horizon:
            return self
        return type(self)(**vars(self._stored(self.scenario.override(horizon=scenario.horizon))))

    def _stored(self, scenario: Scenario) -> Stored:
        return Stored(
            scenario, self.control, self._layers, self._masked, self.shield, self.description, self._periods
        )


def first_periods(scenario: Scenario) -> list[int]:
    """The periods behind version 1 of the features."""
    price = Advantage.usual_price(scenario)
    return [designer.best_period(price) for designer in designers(scenario)]


def learned(scenario: ScenarioLike) -> Agent:
    """The agent that ships for a built-in id's scenario, at any horizon."""
    scenario = Scenario.load(scenario)
    if (path := shipped_agent(scenario)) is None:
        raise InputError(
            f'no agent ships for this "{scenario.name}". There is one for each of '
            f"{', '.join(SCENARIO_OF_ID.values())}, unchanged but for the horizon. Run stmpc-gym train."
        )
    return Agent.load(path, scenario)


def shipped_agent(scenario: Scenario) -> Path | None:
    for name in SCENARIO_OF_ID.values():
        built_in = Scenario.load(name)
        if (
            (built_in.wait_sets, built_in.periods, built_in.channels)
            == (scenario.wait_sets, scenario.periods, scenario.channels)
            and not _other_field(built_in, scenario, ("A", "B", "Q", "R", "W", "alpha"))
            and all(_world(a) == _world(b) for a, b in zip(built_in.loops, scenario.loops, strict=True))
        ):
            path = Path(__file__).with_name("agents") / f"{name}.npz"
            return path if path.exists() else None
    return None


def _world(loop: Loop) -> str:
    limit = None if loop.input_limit is None else loop.input_limit.tolist()
    return repr(
        (
            loop.link,
            loop.delay,
            loop.C is None,
            limit,
            loop.gusts,
            loop.trip,
            loop.uncertainty,
            loop.departures,
        )
    )


def _other_field(first: Scenario, second: Scenario, fields: Sequence[str]) -> str | None:
    """The first field that differs by more than discretising on another machine would make it."""
    for one, other in zip(first.loops, second.loops, strict=True):
        for field in fields:
            a, b = getattr(one, field), getattr(other, field)
            if np.shape(a) != np.shape(b) or np.abs(a - b).max() > 1e-8 * np.abs(a).max():
                return f'{field} of loop "{other.name}" differs'
    return None
