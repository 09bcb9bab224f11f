"""The schedules that ignore the states: periodic ones, each loop under its period's LQR gain, and chance."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Self

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.design import (
    ScoreTable,
    control_law,
    periodic_cost,
    periodic_offsets,
)
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._lookup import Lookup
from stmpc_gym.scenario import Scenario, ScenarioLike


class Periodic(Lookup):
    """Samples each loop at a fixed period, under the LQR gain of that period.

    Loop l is sampled in its first slot, and from there in the slots offsets[l] + m periods[l]. Once it is
    woken, it goes on at its period from there, in the nearest slots that are free.

    Periods that collide, or that the reservation rule would mask, are refused.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        period: Slots between samples: one number, or one per loop.
        offsets: Each loop's first wait. By default the loops are staggered.
    """

    def __init__(
        self, scenario: ScenarioLike, period: int | Sequence[int], offsets: Sequence[int] | None = None
    ) -> None:
        scenario = Scenario.load(scenario)
        control = control_law(scenario, period)
        self.periods = control.periods
        self.offsets = periodic_offsets(scenario, period, offsets)
        scores = []
        for index, loop in enumerate(scenario.loops):
            # A wait's score is its distance from the one that the schedule wants.
            waits = np.array(scenario.wait_sets[index], dtype=float)
            table = ScoreTable(
                offset=np.abs(waits - self.periods[index]),
                P=np.zeros((len(waits), loop.model.states, loop.model.states)),
                first_offset=np.abs(waits - self.offsets[index]),
            )
            scores.append(table)
        super().__init__(scenario, control, scores)

    @property
    def expected_cost(self) -> float:
        """The expected cost per slot over the scenario's horizon, as `design.periodic_cost` gives it."""
        return periodic_cost(self.scenario, self.periods, self.offsets, self._law)

    def _difference(self, scenario: Scenario) -> str | None:
        difference = super()._difference(scenario)
        if difference or scenario is self.scenario:
            return difference
        try:
            periodic_offsets(scenario, self.periods, self.offsets)
        except InputError:
            return "the channels or the reservation periods leave no room for its schedule"
        return None


class RoundRobin(Periodic):
    """The loops take turns, at the shortest common period that fits the network.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(scenario, _shortest_common_period(scenario))


def common_schedules(scenario: Scenario) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield the periods and the offsets for each common period that fits the network, the shortest first."""
    for period in scenario.common_periods:
        with suppress(InputError):
            yield control_law(scenario, period).periods, periodic_offsets(scenario, period)


def _shortest_common_period(scenario: Scenario) -> int:
    control_law(scenario)  # a fault in the scenario is no reason to try the next period
    for periods, _ in common_schedules(scenario):
        return periods[0]
    try:
        for period in scenario.common_periods[:1]:
            Periodic(scenario, period)
        reason = f"The loops share no wait of {math.ceil(len(scenario.loops) / scenario.channels)} or more."
    except InputError as error:
        reason = f"At the shortest period that has room, {error}"
    raise InputError(
        f"round-robin cannot fit the network. {reason} Or use best-periodic, which gives each loop its own "
        "period."
    )


class Random(Policy):
    """Picks a feasible wait uniformly at random, under the scenario's gains.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        seed: Of its choices.
    """

    def __init__(self, scenario: ScenarioLike, seed: int = 0) -> None:
        super().__init__(scenario)
        self._seed = integer("seed", seed, 0, 2**64)
        self._generator = np.random.default_rng(self._seed)

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        return (masks + self._generator.random(masks.shape)).argmax(axis=1)

    def for_episodes(self, first_seed: int) -> Self:
        # With a stream of its own, a job's result does not depend on other jobs.
        other = copy.copy(self)
        other._generator = np.random.default_rng([self._seed, first_seed])  # noqa: SLF001
        return other
