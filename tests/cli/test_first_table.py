"""A second process compiles a part of the first table."""

import subprocess
from types import SimpleNamespace
from unittest import mock

from numba import njit, typeof
from numba.core.event import trigger_event

from stmpc_gym._kernel.schedulers import beam, features
from stmpc_gym.benchmark import compare
from stmpc_gym.cli import _first_table


def signatures(job):
    with (
        mock.patch.object(beam, "_search", wraps=beam._search) as search,
        mock.patch.object(features, "work_out", wraps=features.work_out) as work_out,
    ):
        job()
    return [tuple(map(typeof, entry.call_args.args)) for entry in (search, work_out)]


def test_the_second_process_compiles_the_very_code_that_a_table_calls():
    of_a_table = signatures(lambda: compare("congested", ["lookahead", "learned"], episodes=2))
    assert signatures(_first_table.compile_planners) == of_a_table


def test_it_starts_once_for_the_kernel_alone_and_ends_with_the_table(monkeypatch):
    monkeypatch.setattr(_first_table, "cores", lambda: 2)
    kernel = {"dispatcher": SimpleNamespace(py_func=beam.plan)}
    with mock.patch.object(subprocess, "Popen") as start:
        with _first_table.compiling_ahead():
            njit(lambda: 1)()
            assert not start.called
            for _ in range(2):
                with trigger_event("numba:compile", data=kernel):
                    assert start.call_count == 1
            assert not start.return_value.terminate.called
        assert start.return_value.terminate.called
