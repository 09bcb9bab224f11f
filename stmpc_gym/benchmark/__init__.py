"""Evaluating policies on the same episodes, and reporting the result."""

from stmpc_gym.benchmark._challenge import EntryError, challenge
from stmpc_gym.benchmark._compare import compare
from stmpc_gym.benchmark._entry import Entry
from stmpc_gym.benchmark._report import Report
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._simulate import evaluator_of as evaluator_of
from stmpc_gym.benchmark._simulate import simulate
from stmpc_gym.benchmark._standard import is_far_from_linear as is_far_from_linear
from stmpc_gym.benchmark._suite import suite
from stmpc_gym.benchmark._suite_result import Suite, Suites
from stmpc_gym.benchmark._sweep import sweep
from stmpc_gym.benchmark._sweep_result import Sweep
from stmpc_gym.benchmark._verdicts import arranging as arranging
from stmpc_gym.benchmark._verdicts import stability_warning as stability_warning
from stmpc_gym.policies import WithEnv

__all__ = [
    "Entry",
    "EntryError",
    "Report",
    "Result",
    "Suite",
    "Suites",
    "Sweep",
    "WithEnv",
    "challenge",
    "compare",
    "simulate",
    "suite",
    "sweep",
]
