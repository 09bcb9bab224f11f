"""Offline mathematics: gain tables, per-wait costs, certificates, periodic schedules and bounds.

Names outside `__all__` are for this package.
"""

from stmpc_gym.design._advantage import Advantage
from stmpc_gym.design._best_schedule import best_schedule
from stmpc_gym.design._bound import lower_bound, slot_price
from stmpc_gym.design._certificates import Certificate, LoopCertificate, certify
from stmpc_gym.design._certificates import own_gain as own_gain
from stmpc_gym.design._control import ControlLaw, GainTable, ScoreTable
from stmpc_gym.design._designer import Designer, control_law, designers
from stmpc_gym.design._interpolation import corners as corners
from stmpc_gym.design._mean_square import mean_square_stable
from stmpc_gym.design._mean_square import moment_growth as moment_growth
from stmpc_gym.design._mean_square import verdict as verdict
from stmpc_gym.design._periodic_cost import periodic_cost
from stmpc_gym.design._schedule import periodic_offsets
from stmpc_gym.design._sizes import state_limits as state_limits
from stmpc_gym.design._sizes import typical_sizes as typical_sizes
from stmpc_gym.design._tight_bound import tight_bound

__all__ = [
    "Advantage",
    "Certificate",
    "ControlLaw",
    "Designer",
    "GainTable",
    "LoopCertificate",
    "ScoreTable",
    "best_schedule",
    "certify",
    "control_law",
    "designers",
    "lower_bound",
    "mean_square_stable",
    "periodic_cost",
    "periodic_offsets",
    "slot_price",
    "tight_bound",
]
