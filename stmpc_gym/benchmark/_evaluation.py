"""Running a policy, a model or a function on given seeds, in the fastest way that suits it."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from stmpc_gym._errors import InputError, shown, within
from stmpc_gym._types import BoolArray, IntArray
from stmpc_gym.benchmark._jobs import run_jobs
from stmpc_gym.design import ControlLaw
from stmpc_gym.envs._setup import checked_actions, named_control
from stmpc_gym.policies import Agent, Lookahead, Policy, Random
from stmpc_gym.policies._lookup import LookupPolicy
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import ObservationLayout
from stmpc_gym.simulation._batch import Batch, Totals
from stmpc_gym.simulation._model import build_model
from stmpc_gym.simulation._rollout import chunks, split
from stmpc_gym.simulation._structures import Outcome

Predictor = Callable[[Outcome, BoolArray], IntArray]


class Contender:
    """Something that picks actions, with the simulator that it is to run on."""

    def __init__(self, name: str, policy: Any, scenario: Scenario, shield: bool = False) -> None:
        with within(f"policy {shown(name)}"):
            self.name, self.policy = name, _fitted(policy, scenario)
            control = getattr(policy, "control", None)
            self.control: ControlLaw = named_control(scenario, "mpc" if control is None else control)
            self.shield = shield or bool(getattr(policy, "shield", False))
            self.model = build_model(scenario, self.control, shield=self.shield)
        # A subclass may have changed `predict`, and a table is packed for one pattern of lossy links.
        self._compiled = (
            isinstance(policy, LookupPolicy)
            and getattr(policy.predict, "__func__", None) is Policy.predict
            and np.array_equal(policy._model.loops["oldest"], self.model.loops["oldest"])
        )
        self.releases_gil = self._compiled or type(policy) is Lookahead

    def parts(self, seeds: range) -> list[range]:
        """Batched policies get the same batches on any machine, as their results may depend on them."""
        if self._compiled:
            return split(self.model, seeds)
        return chunks(seeds, min(128, -(-len(seeds) // 2)) if self.releases_gil else 256)

    def run(self, seeds: range) -> Totals:
        batch = Batch.seeded(self.model, seeds)
        return batch.roll_out(self.policy._table) if self._compiled else batch.play(self.predictor(seeds))

    def predictor(self, seeds: range) -> Predictor:
        policy: Any = (
            self.policy._for_episodes(seeds.start) if isinstance(self.policy, Random) else self.policy
        )
        predict = _from_model(policy) if hasattr(policy, "predict") else partial(_call_function, policy)
        place = f"policy {shown(self.name)}"

        def checked(outcome: Outcome, running: BoolArray) -> IntArray:
            with within(place):
                return checked_actions(predict(outcome, running), *outcome.masks.shape)

        return checked


def evaluate(
    contenders: Sequence[Contender],
    seeds: range,
    jobs: int | None = None,
    scheduler: str | None = None,
    update: Callable[..., None] = lambda **_: None,
) -> list[Totals]:
    """Each contender's episodes, in the order of the seeds."""
    update(total=len(contenders) * len(seeds), completed=0)
    work = [(contender, part) for contender in contenders for part in contender.parts(seeds)]
    parts: dict[Contender, list[Totals]] = {contender: [] for contender in contenders}
    in_process = jobs is None and scheduler is None
    for threads in (True, False):  # other people's code is not assumed to be thread-safe
        group = [(c, part) for c, part in work if (c.releases_gil and in_process) == threads]
        results = run_jobs([partial(c.run, part) for c, part in group], jobs, scheduler, threads=threads)
        for (contender, part), totals in zip(group, results, strict=True):
            parts[contender].append(totals)
            update(advance=len(part), description=f"running {contender.name}")
    return [Totals.join(parts[contender]) for contender in contenders]


def _fitted(policy: Any, scenario: Scenario) -> Any:
    if isinstance(policy, Agent):
        return policy._for_scenario(scenario)
    if isinstance(policy, Policy):
        policy._check_fit(scenario)
    elif isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(
            f"{shown(policy)} is not a policy. Give an object with predict, or a function of the observation."
        )
    elif hasattr(policy, "observation_space") and hasattr(policy, "action_space"):
        expected = (ObservationLayout(scenario).size,), Discrete(len(scenario.waits))
        if (policy.observation_space.shape, policy.action_space) != expected:
            raise InputError(
                f"it takes observations of shape {policy.observation_space.shape} and acts in "
                f"{policy.action_space}, "
                f'so it does not fit the scenario "{scenario.name}", which has {expected[0]} '
                f"and {expected[1]}."
            )
    return policy


def _from_model(model: Any) -> Predictor:
    """Call `predict` on the batch, with those of Stable-Baselines3's arguments that it takes."""
    takes = inspect.signature(model.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in takes.values())
    state, first = None, True

    def predict(outcome: Outcome, running: BoolArray) -> Any:
        nonlocal state, first
        offered = {"state": state, "episode_start": running & first, "deterministic": True}
        arguments = {name: value for name, value in offered.items() if takes_any or name in takes}
        if "action_masks" in takes and not isinstance(model, Policy):
            arguments["action_masks"] = outcome.masks.astype(bool)
        result = model.predict(outcome.observations, **arguments)
        actions, state = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        first = False
        return actions

    return predict


def _call_function(function: Callable[..., Any], outcome: Outcome, running: BoolArray) -> Any:
    results = [
        function(observation) if on else 0
        for observation, on in zip(outcome.observations, running, strict=True)
    ]
    actions = [result[0] if isinstance(result, tuple) else result for result in results]
    if any(np.ndim(action) for action in actions):
        raise InputError("it returned an array. A function gets one observation and returns one action.")
    return actions
