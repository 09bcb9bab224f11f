"""Self-triggered MPC that plans within the input limits and the trip limits."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from stmpc_gym._catalog.policies import is_built_in
from stmpc_gym._support.errors import InputError, one_of, shown
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym.design import ControlLaw, designers
from stmpc_gym.policies._base import AnyHorizon, Policy
from stmpc_gym.policies._limited_loop import LimitedLoop, Solution, Status, Steady
from stmpc_gym.policies._lookup import Lookup, SelfTriggeredMPC
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._running.entrance import evaluator_for
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import DecodedObservation

_BASES = {"noise-aware": NoiseAware, "mpc": SelfTriggeredMPC}
_MOST_TRIED = 5  # waits in one decision


class Constrained(AnyHorizon, Policy):
    """The MPC with limits. For each feasible wait it plans inputs that keep them, by a quadratic programme.

    `input_limit` is hard. The `trip` limits are soft, and have a margin for the noise. A wait's score is that
    of the base, plus what the limits add to its cost. So where no limit is active, it decides as the base
    does. A loop with its own `K` keeps it. docs/limits.md has the method.

    - It handles delays, sensors, loss, unequal limits and several inputs. For a setpoint beyond a limit, it
      goes as far as it may.
    - A trip's margin grows after a lost sample. It has as many standard deviations as keep the expected cost
      of trips to a tenth of what the noise costs anyway, at least two, and is 0.5 to 50 % of the limit. Using
      up all of it costs the plan as much as a trip. Limits are checked at up to 32 slots of the wait, and at
      four of each later move.
    - A plan's span doubles until the linear gains keep the limits from there on. Beyond 64 moves, each holds
      its input for longer, as far as the plant's swinging and unstable modes allow.
    - Limits can only add to a score, so a wait is skipped if the base's score rules it out. At most five are
      tried, and near the origin nothing is solved.
    - A plant beyond rescue keeps its limits for as long as it can. If the solver fails, or a plan would need
      over 512 moves, it follows a shorter plan, and its row is flagged.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        base: "noise-aware" or "mpc". Or a `NoiseAware` for this scenario, with periods of your own.

    Attributes:
        base: That policy.

    Example:
        >>> from stmpc_gym import Loop, Scenario
        >>> from stmpc_gym.benchmark import simulate
        >>> from stmpc_gym.policies import Constrained
        >>> cart = Loop([[1, 1], [0, 1]], [0, 1], initial_state=[20, 0], input_limit=1)
        >>> scenario = Scenario([cart], max_wait=1, horizon=30)
        >>> for policy in ("mpc", Constrained(scenario, base="mpc")):
        ...     position = simulate(scenario, policy).states[0][:, 0]
        ...     print(f"overshoot {abs(position.min()):.0f}")
        overshoot 5
        overshoot 0
    """

    def __init__(self, scenario: ScenarioLike, base: str | Lookup = "noise-aware") -> None:
        scenario = Scenario.load(scenario)
        self.base = _base(scenario, base)
        super().__init__(scenario, self.base.control)
        self.description = "; ".join(
            filter(
                None,
                [
                    f"{'mpc' if self._is_on_the_mpc else 'noise-aware'} within the limits",
                    self.base.description,
                ],
            )
        )

        shared: dict[tuple[int, int], LimitedLoop] = {}
        self._loops: list[LimitedLoop | None] = []
        for index, loop in enumerate(scenario.loops):
            key = scenario.kinds[index], self.control.periods[index]
            is_limited = loop.K is None and (loop.input_limit is not None or loop.trip is not None)
            if is_limited and key not in shared:
                shared[key] = LimitedLoop(designers(scenario)[index], self.control.periods[index])
            self._loops.append(shared.get(key))
        # By loop and action: weights w such that no limit is active where w'|x| <= 1. NaN until first needed.
        widest = max(loop.model.states for loop in scenario.loops)
        self._reach = np.zeros((len(scenario.loops), len(scenario.waits), widest))
        self._reach[[each is not None for each in self._loops], :, 0] = np.nan

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        return self._plan(observations, masks)[0]

    def inputs(self, observations: Observation, actions: IntArray) -> FloatArray:
        inputs = super().inputs(observations, actions)
        seen = self.layout.decode(observations)
        for row, loop in self._near_limits(seen, actions):
            u = self._applied(loop.solve(self.scenario.waits[actions[row]], *self._state(seen, row)))
            inputs[row, : len(u)] = u
        return inputs

    def scores(self, observations: Observation) -> FloatArray:
        """Score every wait, feasible or not. Deciding takes much less time, since it skips most of them.

        Args:
            observations: (batch, size), as the environment gives them.

        Returns:
            (batch, waits). The feasible wait of least score is taken. Other loops' waits have infinity.
        """
        seen = self.layout.decode(self.layout.as_batch(observations))
        scores = np.full(seen.mask.shape, np.inf)
        for row, index in enumerate(seen.loop):
            x, age, steady = self._state(seen, row)
            waits = self.scenario.wait_sets[index]
            loop = self._loops[index]
            extra = [loop.solve(wait, x, age, steady).extra_cost if loop else 0.0 for wait in waits]
            scores[row, np.searchsorted(self.scenario.waits, waits)] = (
                self._base_scores(index, x, age) + extra
            )
        return scores

    def for_episodes(self, first_seed: int) -> Self:
        other = copy.copy(self)
        other._solver_failures = 0  # noqa: SLF001
        return other

    def _applied(self, solution: Solution) -> FloatArray:
        self._solver_failures += solution.status is Status.FAILED
        return solution.input

    def _decide(self, observations: Observation) -> tuple[IntArray, FloatArray]:
        return self._plan(observations, self.layout.masks(observations))

    @property
    def _law(self) -> ControlLaw:
        law = super()._law
        if not is_built_in(self):
            return law
        return replace(law, name="constrained-mpc" if self._is_on_the_mpc else "constrained")

    @property
    def _is_on_the_mpc(self) -> bool:
        return isinstance(self.base, SelfTriggeredMPC)

    def _refresh(self) -> None:
        self.base = self.base.for_scenario(self.scenario)

    def _plan(self, observations: Observation, masks: BoolArray) -> tuple[IntArray, FloatArray]:
        """Limits only add to a score. So the base's choice stands unless a limit may be active under it."""
        actions = self.base.choose(observations, masks)
        inputs = super().inputs(observations, actions)
        seen = self.layout.decode(observations)
        for row, loop in self._near_limits(seen, actions):
            actions[row], u = self._best_wait(loop, seen, row, masks[row], actions[row])
            inputs[row, : len(u)] = u
        return actions, inputs

    def _best_wait(
        self, loop: LimitedLoop, seen: DecodedObservation, row: int, mask: BoolArray, first: int
    ) -> tuple[int, FloatArray]:
        """Try the most promising waits, until none that is left can win, or enough have been tried.

        What the limits add changes smoothly with the wait, so the waits that were tried tell which is next.
        """
        x, age, steady = self._state(seen, row)
        waits = np.array(self.scenario.waits)
        solutions = {first: loop.solve(waits[first], x, age, steady)}
        if solutions[first].extra_cost == 0 and solutions[first].status is Status.SOLVED:
            return first, solutions[first].input

        index = seen.loop[row]
        base = np.full(len(waits), np.inf)
        base[np.searchsorted(waits, self.scenario.wait_sets[index])] = self._base_scores(index, x, age)
        base[~mask] = np.inf

        def rank(action: int) -> tuple[Status, float]:
            return solutions[action].status, base[action] + solutions[action].extra_cost

        while len(solutions) < _MOST_TRIED:
            status, least = min(map(rank, solutions))
            tried = sorted(solutions)
            may_win = base < (least if status is Status.SOLVED else np.inf)
            may_win[tried] = False
            if not may_win.any():
                break
            extras = np.interp(waits, waits[tried], [solutions[action].extra_cost for action in tried])
            # The shortest wait comes second, since it has the most freedom.
            action = int(
                may_win.argmax() if len(tried) == 1 else np.where(may_win, base + extras, np.inf).argmin()
            )
            solutions[action] = loop.solve(waits[action], x, age, steady)
        best = min(solutions, key=rank)
        return best, self._applied(solutions[best])

    def _near_limits(self, seen: DecodedObservation, actions: IntArray) -> list[tuple[int, LimitedLoop]]:
        """List the rows in which a limit may be active under these actions, each with its loop's problem."""
        unknown = np.isnan(self._reach[seen.loop, actions, 0])
        for index, action in set(zip(seen.loop[unknown], actions[unknown], strict=True)):
            loop = self._loops[index]
            assert loop is not None
            weights = loop.reach(self.scenario.waits[action])
            self._reach[index, action, : len(weights)] = weights
        is_near = (self._reach[seen.loop, actions] * np.abs(seen.sample)).sum(axis=1) > self._shares_left(
            seen
        )
        pairs = ((int(row), self._loops[seen.loop[row]]) for row in np.flatnonzero(is_near))
        return [(row, loop) for row, loop in pairs if loop]

    def _shares_left(self, seen: DecodedObservation) -> FloatArray:
        """Find the least share of any limit that each deciding loop's steady state leaves."""
        shares = np.ones(len(seen.loop))
        for index in np.unique(seen.loop).tolist() if seen.steady_states.size else ():
            if loop := self._loops[index]:
                rows = seen.loop == index
                shares[rows] -= loop.share_used(self._steady(seen, rows, index))
        return shares

    def _state(self, seen: DecodedObservation, row: int) -> tuple[FloatArray, int, Steady | None]:
        """Get the deciding loop's sample or prediction, its age, and the steady state that it counts from."""
        index = seen.loop[row]
        loop = self.scenario.loops[index]
        steady = self._steady(seen, row, index) if loop.setpoint else None
        return seen.sample[row, : loop.model.states], int(seen.ages[row, index]), steady

    def _steady(self, seen: DecodedObservation, rows: int | BoolArray, index: int) -> Steady:
        states, inputs = self.layout.states_of[index], self.layout.inputs_of[index]
        return Steady(seen.steady_states[rows, states], seen.steady_inputs[rows, inputs])

    def _base_scores(self, index: int, x: FloatArray, age: int) -> FloatArray:
        """Score a loop's own waits as its `ScoreTable` says."""
        table = self.base.scores[index]
        scores = table.offset + table.P @ x @ x
        if table.staleness is None:
            return scores
        waits = self.control.tables[index].waits
        age = min(age, len(table.staleness) - 1 - waits[-1])
        return scores + table.staleness[age + waits] - table.staleness[age]


def solver_work(policy: Constrained, seed: int) -> int:
    """Run an episode, and roughly count the multiplications of its programmes."""
    loops = set(filter(None, policy._loops))  # noqa: SLF001
    before = sum(loop.work for loop in loops)
    evaluator_for(policy, policy.scenario).run(range(seed, seed + 1))
    return sum(loop.work for loop in loops) - before


def on_the_mpc(scenario: Scenario) -> Constrained:
    return Constrained(scenario, base="mpc")


def _base(scenario: Scenario, base: str | Lookup) -> Lookup:
    if isinstance(base, str):
        return _BASES[one_of("base", base, _BASES)](scenario)
    if type(base) not in _BASES.values():
        raise InputError(f'base is {shown(base)}, but must be "noise-aware", "mpc" or a NoiseAware.')
    if base.scenario.digest != scenario.digest:
        raise InputError(f'base was built for another scenario than this "{scenario.name}". Build it anew.')
    return base
