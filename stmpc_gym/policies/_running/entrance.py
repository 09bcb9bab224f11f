"""Whatever the user passes as a policy becomes an `Evaluator` here, once."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

from stmpc_gym._catalog.policies import is_built_in, listing_of
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym.design import SHARED
from stmpc_gym.policies._base import BasePolicy, observation_of
from stmpc_gym.policies._gains import control_of
from stmpc_gym.policies._lookup import is_table
from stmpc_gym.policies._running import foreign
from stmpc_gym.policies._running.actors import PolicyActor
from stmpc_gym.policies._running.evaluator import CompiledEvaluator, Evaluator, SteppedEvaluator
from stmpc_gym.policies._running.own_env import WithEnv
from stmpc_gym.policies._running.setting import Overrides, Setting
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import BookingSimulator


def evaluator_for(given: Any, scenario: Scenario, overrides: Overrides | None = None) -> Evaluator:
    """Adapt a policy, a class, a `WithEnv`, a model or a function, to run on this scenario."""
    overrides = overrides or Overrides()
    if isinstance(given, type):
        given = given(overrides.applied_to(scenario))
    if isinstance(given, BasePolicy):
        return _for_policy(given.for_scenario(scenario), scenario, overrides)
    if isinstance(given, WithEnv):
        return foreign.for_with_env(given, scenario)
    if hasattr(given, "predict"):
        return foreign.for_model(given, scenario, overrides)
    if callable(given):
        return foreign.for_function(given, scenario, overrides)
    raise InputError(
        f"{shown(given)} is not a policy. Give an object with predict, or a function of the observation."
    )


def _for_policy(policy: BasePolicy, scenario: Scenario, overrides: Overrides) -> Evaluator:
    # A fixed or random schedule runs under any gains. The others decide by their own, and keep them.
    wanted = overrides.control
    if wanted is not None and listing_of(policy).any_gains and not policy.control.has_gains_of(wanted):
        policy = copy.copy(policy)
        policy.control = wanted
    law = control_of(scenario, policy)
    if wanted is not None and law.name == SHARED and law.has_gains_of(wanted):
        law = replace(law, name=wanted.name)  # as the caller knows them
    shield = bool(policy.shield) or overrides.insist_on_shield
    if overrides.shield and not shield and not policy._polling:
        shield = law.has_gains_of(control_of(law.model_in(scenario), "mpc"))

    # An actor works out a policy's features itself.
    observation = "samples" if not policy._polling and observation_of(policy) == "samples" else "raw"
    setting = Setting(scenario, law, shield, observation=observation, polling=policy._polling)
    new_actor = partial(PolicyActor, policy)
    if is_table(policy):
        simulator = BookingSimulator(scenario, law, shield=shield, scores=policy.scores)
        return CompiledEvaluator(setting, policy, new_actor, simulator)
    if policy._rule and is_built_in(policy):
        return CompiledEvaluator(setting, policy, new_actor, setting.simulator(policy._rule))
    return SteppedEvaluator(setting, policy, new_actor, setting.simulator())
