"""Reference policies, and the pieces to build your own.

Each policy has Stable-Baselines3's `predict`, and the `control` that it was designed for.
"""

from stmpc_gym.policies._adaptive import Adaptive, Reactive
from stmpc_gym.policies._agent import Agent
from stmpc_gym.policies._base import Policy, control_of
from stmpc_gym.policies._costs import WaitCosts
from stmpc_gym.policies._lookahead import Lookahead
from stmpc_gym.policies._lookahead import reach as reach
from stmpc_gym.policies._lookup import Lookup, SelfTriggeredMPC
from stmpc_gym.policies._names import NAMES, by_name
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._periodic import BestPeriodic, Periodic, RoundRobin
from stmpc_gym.policies._random import Random
from stmpc_gym.policies._runner import Runner
from stmpc_gym.policies._shipped import general, learned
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
