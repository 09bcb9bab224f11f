"""Whatever the user passes as a policy becomes an `Evaluator` here, once."""

import copy
from typing import Any, NamedTuple

from stmpc_gym._catalog.ids import Task
from stmpc_gym._catalog.policies import listing_of
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.values import flag
from stmpc_gym.design import ControlLaw, control_law
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._gains import control_of
from stmpc_gym.policies._lookup import is_table
from stmpc_gym.policies._running import foreign
from stmpc_gym.policies._running.actors import PolicyActor
from stmpc_gym.policies._running.evaluator import CompiledEvaluator, Evaluator, SteppedEvaluator
from stmpc_gym.policies._running.own_env import WithEnv
from stmpc_gym.policies._running.stack import Setting
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Simulator


class Overrides(NamedTuple):
    """The caller's `control=` and `shield=`. None leaves each to the policy."""

    control: ControlLaw | None = None
    shield: bool | None = None
    insist_on_shield: bool = False  # even on a policy with other gains than the MPC's, which is an error

    @classmethod
    def of(cls, scenario: Scenario, control: Any, shield: Any) -> "Overrides":
        """Check the two arguments as the user gave them."""
        law = None if control is None else control_of(scenario, control)
        if law is not None:
            law.check_fit(scenario)
        return cls(law, None if shield is None else flag("shield", shield))


def evaluator_for(given: Any, task: Task[Scenario], overrides: Overrides | None = None) -> Evaluator:
    """Adapt a policy, a class, a `WithEnv`, a model or a function, to run on this task."""
    control, shield, insist = overrides or Overrides()
    if isinstance(given, type):
        given = _instance_of(given, task)
    if isinstance(given, Policy):
        return _for_policy(given, task.scenario, Overrides(control, shield, insist))
    if isinstance(given, WithEnv):
        return foreign.for_with_env(given, task.scenario)
    if hasattr(given, "predict"):
        return foreign.for_model(given, task, control, shield, insist)
    if callable(given):
        return foreign.for_function(given, task, control, shield, insist)
    raise InputError(
        f"{shown(given)} is not a policy. Give an object with predict, or a function of the observation."
    )


def _instance_of(policy_class: Any, task: Task[Scenario]) -> Any:
    """Call a class with the scenario. It gets the same gains as if it had been called with the id."""
    if task.control is None or not issubclass(policy_class, Policy):
        return policy_class(task.scenario)
    policy = policy_class.__new__(policy_class, task.scenario)
    vars(policy)["_default_control"] = task.control
    policy.__init__(task.scenario)
    return policy


def _for_policy(policy: Policy, scenario: Scenario, overrides: Overrides) -> Evaluator:
    policy = policy.for_scenario(scenario)
    if policy._polling:
        return _for_polling(policy, scenario, bool(policy.shield) or overrides.insist_on_shield)
    control = overrides.control
    # A fixed or random schedule runs under any gains. The others decide by their own, and keep them.
    if control is not None and listing_of(policy).any_gains and not policy.control.has_gains_of(control):
        policy = copy.copy(policy)
        policy.control = control
    law = control_of(scenario, policy)
    shield = bool(policy.shield) or overrides.insist_on_shield
    if overrides.shield and not shield:
        shield = law.has_gains_of(control_law(law.model_in(scenario)))
    if is_table(policy):
        return CompiledEvaluator(policy, Simulator(scenario, law, shield=shield, scores=policy.scores))
    return SteppedEvaluator(policy, Simulator(scenario, law, shield=shield), PolicyActor(policy))


def _for_polling(policy: Any, scenario: Scenario, shield: bool) -> Evaluator:
    setting = Setting(scenario, control_of(scenario, policy), shield, "wait", False, policy._polling)
    if rule := policy._compiled_rule:
        return CompiledEvaluator(policy, setting.simulator(rule))
    return SteppedEvaluator(policy, setting.simulator(), PolicyActor(policy))
