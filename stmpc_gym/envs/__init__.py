"""The Gymnasium environments. Names outside `__all__` are for this package."""

from stmpc_gym.envs._access import Access as Access
from stmpc_gym.envs._access import Reader as Reader
from stmpc_gym.envs._access import gains_asked_for as gains_asked_for
from stmpc_gym.envs._access import refuse_unknown as refuse_unknown
from stmpc_gym.envs._any_network import AnyNetworkEnv, AnyNetworkVectorEnv
from stmpc_gym.envs._base import BaseEnv as BaseEnv
from stmpc_gym.envs._network import NetworkEnv, NetworkVectorEnv
from stmpc_gym.envs._single import SingleEnv as SingleEnv
from stmpc_gym.envs._vector import NativeVectorEnv as NativeVectorEnv
from stmpc_gym.simulation import Decision, Trace

__all__ = ["AnyNetworkEnv", "AnyNetworkVectorEnv", "Decision", "NetworkEnv", "NetworkVectorEnv", "Trace"]
