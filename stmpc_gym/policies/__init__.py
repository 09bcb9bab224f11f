"""Reference policies. Each has Stable-Baselines3's `predict`, and the `control` that it was designed for."""

from stmpc_gym.policies._agent import Agent, learned
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._lookahead import Lookahead
from stmpc_gym.policies._lookup import SelfTriggeredMPC
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._periodic import BestPeriodic, Periodic, RoundRobin
from stmpc_gym.policies._random import Random

__all__ = [
    "Agent",
    "BestPeriodic",
    "Lookahead",
    "NoiseAware",
    "Periodic",
    "Policy",
    "Random",
    "RoundRobin",
    "SelfTriggeredMPC",
    "learned",
]
