"""Evaluating policies on the same episodes, and reporting the result."""

from stmpc_gym.benchmark._challenge import EntryError, challenge
from stmpc_gym.benchmark._compare import compare
from stmpc_gym.benchmark._entry import Entry
from stmpc_gym.benchmark._report import Report
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._running import runner_of as runner_of
from stmpc_gym.benchmark._running import simulate
from stmpc_gym.benchmark._standard import is_far_from_linear as is_far_from_linear
from stmpc_gym.benchmark._suite import Suite, Suites, suite
from stmpc_gym.benchmark._sweep import Sweep, sweep
from stmpc_gym.benchmark._verdicts import arranging as arranging
from stmpc_gym.benchmark._verdicts import trouble as trouble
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
