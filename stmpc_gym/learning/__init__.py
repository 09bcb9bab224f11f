"""Training runs, for any algorithm. Names outside `__all__` are for this package."""

from stmpc_gym.learning._learner import Gains as Gains
from stmpc_gym.learning._learner import Learner as Learner
from stmpc_gym.learning._run import train

__all__ = ["train"]
