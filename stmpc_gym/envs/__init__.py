"""The Gymnasium environments."""

from stmpc_gym.envs._single import NetworkEnv
from stmpc_gym.envs._vector import NetworkVectorEnv
from stmpc_gym.simulation import Decision, Trace

__all__ = ["Decision", "NetworkEnv", "NetworkVectorEnv", "Trace"]
