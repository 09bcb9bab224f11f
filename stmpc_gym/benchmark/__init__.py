"""Evaluating policies on the same episodes, and reporting the result."""

from stmpc_gym.benchmark._challenge.entry import Entry
from stmpc_gym.benchmark._challenge.launch import challenge
from stmpc_gym.benchmark._challenge.rank import Ranking, rank
from stmpc_gym.benchmark._challenge.referee import EntryError
from stmpc_gym.benchmark._compare import compare
from stmpc_gym.benchmark._estimates import build_seconds as build_seconds
from stmpc_gym.benchmark._flags import Flag as Flag
from stmpc_gym.benchmark._flags import in_words as in_words
from stmpc_gym.benchmark._flags import sign_of as sign_of
from stmpc_gym.benchmark._report import Report
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._simulate import evaluator_of as evaluator_of
from stmpc_gym.benchmark._simulate import simulate
from stmpc_gym.benchmark._standard import is_far_from_linear as is_far_from_linear
from stmpc_gym.benchmark._suite import suite
from stmpc_gym.benchmark._suite_result import Suite, Suites
from stmpc_gym.benchmark._sweep import sweep
from stmpc_gym.benchmark._sweep_result import Sweep
from stmpc_gym.benchmark._trial import cheapest_table as cheapest_table
from stmpc_gym.benchmark._trial import faults_of as faults_of
from stmpc_gym.benchmark._verdicts import verdict_on as verdict_on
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
