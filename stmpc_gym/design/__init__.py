"""Offline mathematics: gain tables, certificates, exact periodic costs and the lower bound."""

from stmpc_gym.design._bound import lower_bound
from stmpc_gym.design._certificates import Certificate, LoopCertificate, certify
from stmpc_gym.design._control import ControlLaw, GainTable
from stmpc_gym.design._designer import control_law
from stmpc_gym.design._periodic_cost import periodic_cost

__all__ = [
    "Certificate",
    "ControlLaw",
    "GainTable",
    "LoopCertificate",
    "certify",
    "control_law",
    "lower_bound",
    "periodic_cost",
]
