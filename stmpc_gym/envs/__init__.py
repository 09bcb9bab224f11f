"""The Gymnasium environments. Names outside `__all__` are for this package."""

from stmpc_gym.envs._setup import Setup as Setup
from stmpc_gym.envs._setup import refuse_unknown as refuse_unknown
from stmpc_gym.envs._single import NetworkEnv
from stmpc_gym.envs._vector import NetworkVectorEnv
from stmpc_gym.simulation import Decision, Trace

__all__ = ["Decision", "NetworkEnv", "NetworkVectorEnv", "Trace"]
