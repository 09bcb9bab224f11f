"""Offline mathematics: gain tables, per-wait costs, certificates, periodic schedules and bounds.

Names outside `__all__` are for this package.
"""

from stmpc_gym.design._advantage import Advantage
from stmpc_gym.design._advantage import with_retries as with_retries
from stmpc_gym.design._arrange import arrange
from stmpc_gym.design._arrange import defaults_may_limit as defaults_may_limit
from stmpc_gym.design._bounds import clearing_price as clearing_price
from stmpc_gym.design._bounds import loops_on_a_grid as loops_on_a_grid
from stmpc_gym.design._bounds import lower_bound, slot_price, tight_bound
from stmpc_gym.design._certificates import Certificate, LoopCertificate, certify, mean_square_stable
from stmpc_gym.design._certificates import own_gain as own_gain
from stmpc_gym.design._certificates import verdict as verdict
from stmpc_gym.design._control import ControlLaw, GainTable, ScoreTable
from stmpc_gym.design._designer import Designer, control_law, designers
from stmpc_gym.design._designer import state_limits as state_limits
from stmpc_gym.design._designer import typical_sizes as typical_sizes
from stmpc_gym.design._held_inputs import corners as corners
from stmpc_gym.design._loss_costs import RetryCosts as RetryCosts
from stmpc_gym.design._loss_costs import premium_options as premium_options
from stmpc_gym.design._periodic_cost import is_stable as is_stable
from stmpc_gym.design._periodic_cost import moment_growth as moment_growth
from stmpc_gym.design._periodic_cost import periodic_cost
from stmpc_gym.design._riccati import aged_covariances as aged_covariances
from stmpc_gym.design._riccati import finite_gramian as finite_gramian
from stmpc_gym.design._schedule import best_schedule, periodic_offsets
from stmpc_gym.design._shared_gains import SHARED as SHARED
from stmpc_gym.design._shared_gains import calm_share as calm_share
from stmpc_gym.design._shared_gains import follows_from_periods as follows_from_periods
from stmpc_gym.design._shared_gains import shared_gains as shared_gains
from stmpc_gym.design._shared_gains import suitable_periods as suitable_periods
from stmpc_gym.design._shared_gains import terminal_periods
from stmpc_gym.design._shared_gains import with_gains_stated as with_gains_stated

__all__ = [
    "Advantage",
    "Certificate",
    "ControlLaw",
    "Designer",
    "GainTable",
    "LoopCertificate",
    "ScoreTable",
    "arrange",
    "best_schedule",
    "certify",
    "control_law",
    "designers",
    "lower_bound",
    "mean_square_stable",
    "periodic_cost",
    "periodic_offsets",
    "slot_price",
    "terminal_periods",
    "tight_bound",
]
