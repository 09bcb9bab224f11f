"""The Gymnasium environments."""

from stmpc_gym.envs._single import NetworkEnv
from stmpc_gym.envs._trace import Decision, Trace
from stmpc_gym.envs._vector import NetworkVectorEnv

__all__ = ["Decision", "NetworkEnv", "NetworkVectorEnv", "Trace"]
