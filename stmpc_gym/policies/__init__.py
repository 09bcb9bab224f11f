"""Reference policies, and the pieces to build your own.

Each policy has Stable-Baselines3's `predict`, and the `control` that it was designed for. Names outside
`__all__` are for this package.
"""

from stmpc_gym.policies._agent import Agent
from stmpc_gym.policies._base import Policy, control_of
from stmpc_gym.policies._base import Traits as Traits
from stmpc_gym.policies._entrance import Assumed as Assumed
from stmpc_gym.policies._entrance import as_policy as as_policy
from stmpc_gym.policies._lookahead import Adaptive, Lookahead, Reactive, WaitCosts
from stmpc_gym.policies._lookahead import reach as reach
from stmpc_gym.policies._lookup import Lookup, SelfTriggeredMPC
from stmpc_gym.policies._names import NAMES, by_name, general, learned
from stmpc_gym.policies._names import is_stored as is_stored
from stmpc_gym.policies._names import resolve as resolve
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._own_env import Setting as Setting
from stmpc_gym.policies._own_env import WithEnv as WithEnv
from stmpc_gym.policies._runner import Runner
from stmpc_gym.policies._schedules import BestPeriodic, Periodic, Random, RoundRobin
from stmpc_gym.policies._tuning import tuning_cost
from stmpc_gym.policies._value_iteration import ValueIteration

__all__ = [
    "NAMES",
    "Adaptive",
    "Agent",
    "BestPeriodic",
    "Lookahead",
    "Lookup",
    "NoiseAware",
    "Periodic",
    "Policy",
    "Random",
    "Reactive",
    "RoundRobin",
    "Runner",
    "SelfTriggeredMPC",
    "ValueIteration",
    "WaitCosts",
    "by_name",
    "control_of",
    "general",
    "learned",
    "tuning_cost",
]
