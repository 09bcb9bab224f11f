"""The reference policies for polling."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from stmpc_gym._support.errors import InputError, listed, shown
from stmpc_gym._support.values import integer, number
from stmpc_gym.design import Designer, control_law, designers
from stmpc_gym.polling import _indices as indices
from stmpc_gym.polling._base import RulePolicy
from stmpc_gym.polling._optimal import optimum
from stmpc_gym.polling._tuning import Tunable, nearest_period, tuned, usual_periods
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Index, Rule, require_no_setpoints


class Cycle(RulePolicy):
    """The loops send in a repeating order, which begins in slot 1.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        order: The loops' indices, with `len(loops)` for nobody. Each slot takes one per channel.
        actuator: "hold" or "predict".
        control: The gains of actuators that hold. By default each loop has the gain for its mean wait.

    Example:
        >>> from stmpc_gym.benchmark import simulate
        >>> from stmpc_gym.polling import Cycle
        >>> trace = simulate("two-loop", Cycle("two-loop", [1, 1, 0], actuator="predict"))
        >>> [decision.loop for decision in trace.decisions[:4]]
        [1, 1, 0, 1]
    """

    def __init__(
        self, scenario: ScenarioLike, order: Sequence[int], actuator: str = "hold", control: Any = None
    ) -> None:
        scenario = Scenario.load(scenario)
        require_no_setpoints(scenario)
        if not isinstance(order, Sequence | np.ndarray) or isinstance(order, str) or not len(order):
            raise InputError(f"order is {shown(order)}, but must list the loops' indices.")
        self.order = tuple(integer("an entry of order", each, 0, len(scenario.loops)) for each in order)
        slots = len(self.order) // math.gcd(len(self.order), scenario.channels)
        senders = np.resize(self.order, (slots, scenario.channels))
        if control is None and actuator == "hold":
            turns = [(senders == loop).any(axis=1).sum() for loop in range(len(scenario.loops))]
            waits = [slots / turn if turn else scenario.waits[-1] for turn in turns]
            control = control_law(scenario, list(map(nearest_period, designers(scenario), waits)))
        super().__init__(scenario, actuator, control=control)
        self._rule = Rule(senders=senders)
        self.description = f"the cycle {listed(self.order)}"


class _ByIndex(RulePolicy):
    """The loops of the largest index send. `Polled` describes the arguments."""

    _name: ClassVar[str]
    _sees: ClassVar[str] = "raw"
    _fairness_factors: ClassVar[tuple[float, ...]] = (0, 1, 4, 16, 1000)  # see `Tunable`

    def __init__(
        self,
        scenario: ScenarioLike,
        actuator: str = "hold",
        periods: int | Sequence[int] | None = None,
        fairness: float | None = None,
        *,
        effort: str | None = None,
    ) -> None:
        scenario = Scenario.load(scenario)
        require_no_setpoints(scenario)
        holds = actuator == "hold"
        if actuator == "predict" and periods is not None:
            raise InputError('periods are for actuator="hold". One that predicts has the LQR gain.')
        if holds and periods is None:
            if fairness is not None:
                raise InputError("fairness is tuned with the periods, so give both or neither.")
            periods, fairness = tuned(self._tunable(), scenario, effort)
        elif effort is not None:
            raise InputError("effort has no effect, since there are no periods to tune. Leave it out.")
        control = control_law(scenario, periods, name=self._name) if holds else None
        super().__init__(scenario, actuator, self._sees, control)
        self.periods = self.control.periods if holds else None
        self.fairness = number("fairness", fairness or 0, high=1e150)
        if self.periods:
            self.description = f"gains for the periods {listed(self.periods)}; fairness {self.fairness:.3g}"

        turn = max(len(scenario.loops) // scenario.channels, 1)
        kinds = list(zip(designers(scenario), self.periods or usual_periods(scenario), strict=True))
        tables = {kind: partial(self._index, *kind) for kind in kinds}
        ages = 64 + 2 * max(scenario.waits[-1], turn)
        made = indices.long_enough([tables[kind] for kind in kinds], ages, scenario.channels)
        evened = {id(index): indices.evened(index, self.fairness, turn) for index in made}
        self._rule = Rule([evened[id(index)] for index in made])

    def _index(self, designer: Designer, period: int, ages: int) -> Index:
        raise NotImplementedError

    @classmethod
    def _tunable(cls) -> Tunable:
        return Tunable(cls._name, lambda sample, tuning: cls(sample, "hold", *tuning), cls._fairness_factors)


class OldestFirst(_ByIndex):
    """Sends the loop whose last received sample is oldest, the first of equals. No slot stays empty.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        actuator: "hold" or "predict".
        periods: As in `Polled`.
        fairness: As in `Polled`, but it is never tuned.
        effort: As in `Polled`.
    """

    _name = "oldest-first"
    _fairness_factors = (0,)  # with any other, it would not send the oldest

    def _index(self, designer: Designer, period: int, ages: int) -> Index:
        return indices.oldest(ages)


class Polled(_ByIndex):
    """Sends the loop whose sample is expected to be worth most, if that pays for it.

    For actuators that predict, a sample's worth is Whittle's index: the price at which sending now and in the
    next slot cost the same. For those that hold, it is what it costs to put off periodic sampling by one
    slot, or with input limits, what `EventTriggered` would find on average. It is weighted by the chance that
    the sample arrives. Retries are spaced in a burst of losses, and under gusts the noise is scaled by the
    recent surprises. The index knows neither trips nor what a long wait risks under gusts; `fairness` stands
    in for those.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        actuator: "hold" or "predict".
        periods: For actuators that hold, the period that each gain is designed for: one number, or one per
            loop. By default they are tuned on simulated episodes, deterministically.
        fairness: Loops that have not sent for long are favoured as if alpha were this much larger. A very
            large value gives round-robin. It is tuned with the periods, and otherwise 0.
        effort: Of that tuning: "thorough", or "quick", which has half as many episodes, drops candidates
            sooner and tries only neighbouring periods. By default it is quick for more than four kinds of
            loop, and the built-in tasks need none, since their results ship.
    """

    _name = "polled"

    def _index(self, designer: Designer, period: int, ages: int) -> Index:
        if self.actuator == "predict":
            index = indices.whittle(designer, ages)
        elif designer.loop.input_limit is None:
            index = indices.delayed_sample(designer, period, ages)
        else:  # that index counts on inputs that this loop cannot have
            index = indices.stale_input(designer, period, ages, sees_errors=False)
        return indices.patient(index, period)


class EventTriggered(_ByIndex):
    """Sends the loop whose true error costs most, if that pays for a sample. Arbitration is ideal.

    For actuators that hold, that is what it costs over one period that the input is not that of a fresh
    sample, and under loss also what a wrong prediction would cost. For those that predict, it is what the
    present error will cost if it is not sent. It is weighted by the chance that the sample arrives.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        actuator: "hold" or "predict".
        periods: As in `Polled`.
        fairness: As in `Polled`.
        effort: As in `Polled`.
    """

    _name = "event-triggered"
    _sees = "errors"

    def _index(self, designer: Designer, period: int, ages: int) -> Index:
        if self.actuator == "predict":
            return indices.prediction_error(designer, period)
        return indices.stale_input(designer, period, ages, sees_errors=True)


class OptimalPolling(RulePolicy):
    """The rule of least long-run cost, for a few linear loops with independent loss, whose actuators predict.

    It takes up to two million combinations of ages, which is about five loops; or two or three that have both
    loss and an alpha. It refuses a loop that would wait for many hundreds of slots.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        ages: The oldest age that is told apart, in slots. By default each loop gets what it needs.

    Attributes:
        expected_cost: Its long-run cost per slot.
        ages: Per loop, that oldest age.

    Example:
        >>> from stmpc_gym import Loop, Scenario
        >>> from stmpc_gym.polling import OptimalPolling
        >>> loops = [Loop(A=a, B=1, R=0.01, noise_variance=1) for a in (1, 1.25, 1.5)]
        >>> round(OptimalPolling(Scenario(loops)).expected_cost, 3)
        8.848
    """

    def __init__(self, scenario: ScenarioLike, ages: int | None = None) -> None:
        scenario = Scenario.load(scenario)
        require_no_setpoints(scenario)
        best = optimum(scenario, None if ages is None else integer("ages", ages, 2, 10**6))
        super().__init__(scenario, "predict")
        self._rule, self.expected_cost, self.ages = best
        self.description = f"ages up to {listed(self.ages)}; long-run cost {self.expected_cost:.5g}"
