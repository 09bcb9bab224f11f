"""What is simulated: loops, the network that they share, and the files that describe them."""

from stmpc_gym.scenario._derived import derived as derived
from stmpc_gym.scenario._derived import kept_object as kept_object
from stmpc_gym.scenario._derived import remembered as remembered
from stmpc_gym.scenario._disturbances import Gusts, Trip
from stmpc_gym.scenario._files import BUILTIN_SCENARIOS
from stmpc_gym.scenario._hard import hard_scenario
from stmpc_gym.scenario._limits import MAX_TIMED_HORIZON as MAX_TIMED_HORIZON
from stmpc_gym.scenario._loop import Loop
from stmpc_gym.scenario._loop import changed as changed
from stmpc_gym.scenario._loop import largest_steady_state as largest_steady_state
from stmpc_gym.scenario._loop import tracking_of as tracking_of
from stmpc_gym.scenario._loss import GilbertElliott
from stmpc_gym.scenario._model import DesignModel
from stmpc_gym.scenario._model import through_delay as through_delay
from stmpc_gym.scenario._plants import PLANTS
from stmpc_gym.scenario._random import random_scenario
from stmpc_gym.scenario._scenario import Scenario, ScenarioLike
from stmpc_gym.scenario._scenario import built_in_name as built_in_name
from stmpc_gym.scenario._scenario import load_task as load_task
from stmpc_gym.scenario._scenario import other_episodes as other_episodes
from stmpc_gym.scenario._scenario import with_terminal_periods as with_terminal_periods
from stmpc_gym.scenario._setpoint import Setpoint
from stmpc_gym.scenario._setpoint import Tracking as Tracking
from stmpc_gym.scenario._variants import differing_keys as differing_keys
from stmpc_gym.scenario._variants import misfit as misfit
from stmpc_gym.scenario._variants import observes_alike as observes_alike

__all__ = [
    "BUILTIN_SCENARIOS",
    "PLANTS",
    "DesignModel",
    "GilbertElliott",
    "Gusts",
    "Loop",
    "Scenario",
    "ScenarioLike",
    "Setpoint",
    "Trip",
    "hard_scenario",
    "random_scenario",
]
