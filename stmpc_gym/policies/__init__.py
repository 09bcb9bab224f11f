"""Reference policies, and the pieces to build your own.

Each policy has Stable-Baselines3's `predict`, and the `control` that it was designed for. Names outside
`__all__` are for this package.
"""

from stmpc_gym.policies import _auction as auction  # noqa: F401
from stmpc_gym.policies._adaptive import Adaptive, Reactive
from stmpc_gym.policies._agent import Agent
from stmpc_gym.policies._agent import features_of as features_of
from stmpc_gym.policies._agent import usual_periods as usual_periods
from stmpc_gym.policies._agent_file import first_feature_periods as first_feature_periods
from stmpc_gym.policies._base import OBSERVATIONS as OBSERVATIONS
from stmpc_gym.policies._base import AnyHorizon as AnyHorizon
from stmpc_gym.policies._base import BasePolicy as BasePolicy
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._best_periodic import BestPeriodic
from stmpc_gym.policies._best_periodic import modelled_schedule as modelled_schedule
from stmpc_gym.policies._constrained import Constrained
from stmpc_gym.policies._constrained import solver_work as solver_work
from stmpc_gym.policies._gains import control_of
from stmpc_gym.policies._lookahead import Lookahead, WaitCosts
from stmpc_gym.policies._lookahead import loops_in_plan as loops_in_plan
from stmpc_gym.policies._lookup import Lookup, SelfTriggeredMPC
from stmpc_gym.policies._lookup import is_table as is_table
from stmpc_gym.policies._names import NAMES, by_name, general, learned
from stmpc_gym.policies._names import is_stored as is_stored
from stmpc_gym.policies._names import resolve as resolve
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._running.entrance import evaluator_for as evaluator_for
from stmpc_gym.policies._running.evaluator import Evaluation as Evaluation
from stmpc_gym.policies._running.evaluator import Evaluator as Evaluator
from stmpc_gym.policies._running.own_env import WithEnv as WithEnv
from stmpc_gym.policies._running.setting import Overrides as Overrides
from stmpc_gym.policies._running.setting import Setting as Setting
from stmpc_gym.policies._running.setting import record_in as record_in
from stmpc_gym.policies._sample_rule import SampleRule
from stmpc_gym.policies._schedules import Periodic, Random, RoundRobin
from stmpc_gym.policies._stamp import GainsCheck as GainsCheck
from stmpc_gym.policies._tuning import Race as Race
from stmpc_gym.policies._tuning import tuning_cost
from stmpc_gym.policies._tuning import tuning_sample as tuning_sample
from stmpc_gym.policies._value_iteration import ValueIteration

__all__ = [
    "NAMES",
    "Adaptive",
    "Agent",
    "BestPeriodic",
    "Constrained",
    "Lookahead",
    "Lookup",
    "NoiseAware",
    "Periodic",
    "Policy",
    "Random",
    "Reactive",
    "RoundRobin",
    "SampleRule",
    "SelfTriggeredMPC",
    "ValueIteration",
    "WaitCosts",
    "by_name",
    "control_of",
    "general",
    "learned",
    "tuning_cost",
]
