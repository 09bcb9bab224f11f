"""Evaluating policies on the same episodes, and reporting the result."""

from stmpc_gym.benchmark._challenge.entry import Entry
from stmpc_gym.benchmark._challenge.launch import challenge
from stmpc_gym.benchmark._challenge.rank import Ranking, rank
from stmpc_gym.benchmark._challenge.referee import EntryError
from stmpc_gym.benchmark._compare import compare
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
    "Ranking",
    "Report",
    "Result",
    "Suite",
    "Suites",
    "Sweep",
    "WithEnv",
    "challenge",
    "compare",
    "rank",
    "simulate",
    "suite",
    "sweep",
]
