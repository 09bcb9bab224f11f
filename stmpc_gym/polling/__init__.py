"""The same plants on a network where nothing is booked: the senders are chosen anew in every slot."""

from stmpc_gym._catalog.policies import POLLING_POLICIES
from stmpc_gym.polling._base import PollingPolicy
from stmpc_gym.polling._envs import PollingEnv, PollingVectorEnv
from stmpc_gym.polling._policies import Cycle, EventTriggered, OldestFirst, OptimalPolling, Polled
from stmpc_gym.simulation import PollingLayout

NAMES = tuple(POLLING_POLICIES)

__all__ = [
    "NAMES",
    "Cycle",
    "EventTriggered",
    "OldestFirst",
    "OptimalPolling",
    "Polled",
    "PollingEnv",
    "PollingLayout",
    "PollingPolicy",
    "PollingVectorEnv",
]
