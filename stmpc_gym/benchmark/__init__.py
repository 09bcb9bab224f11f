"""Evaluating policies on the same episodes, and reporting the result."""

from stmpc_gym.benchmark._compare import compare
from stmpc_gym.benchmark._points import Sweep
from stmpc_gym.benchmark._report import Report
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._simulate import runner_of as runner_of
from stmpc_gym.benchmark._simulate import simulate
from stmpc_gym.benchmark._standard import is_far_from_linear as is_far_from_linear
from stmpc_gym.benchmark._suite import Suite, suite
from stmpc_gym.benchmark._sweep import sweep

__all__ = ["Report", "Result", "Suite", "Sweep", "compare", "simulate", "suite", "sweep"]
