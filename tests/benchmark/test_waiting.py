"""Nothing looks hung."""

import itertools
import signal
import subprocess
import sys

import pytest

from stmpc_gym import Loop, Scenario
from stmpc_gym.benchmark import _standard, compare
from stmpc_gym.design import terminal_periods
from stmpc_gym.scenario import _derived, random_scenario


def test_the_standard_table_leaves_out_what_would_take_long(monkeypatch):
    monkeypatch.setattr(_standard, "_PATIENCE", 0.2)
    report = compare(Scenario([Loop(1, 1, noise_variance=1, count=40)], channels=8, max_wait=6), episodes=30)
    assert "lookahead" in report.left_out
    assert {"mpc", "round-robin"} <= {result.policy for result in report.results}
    assert "--policy lookahead" in " ".join(str(report).split())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_an_endless_run_says_how_long_it_takes_and_stops_at_ctrl_c():
    soon = "import stmpc_gym._support.progress as p; p._FIRST_LINE = p._LINES = 0.5; "
    soon += "import stmpc_gym.cli as c; c.main()"
    command = [sys.executable, "-c", soon, "benchmark", "--horizon=1000000000", "--policy=mpc"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "At a rough estimate" in process.stderr.readline()
            assert "left" in next(line for line in process.stderr if line.startswith("running mpc"))
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()


def test_the_choice_of_gains_is_kept_for_the_next_process(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(_derived, "_WORTHWHILE", -1)
    _derived._store.cache_clear()
    scenario = random_scenario(77, loops=8)
    periods = terminal_periods(scenario)
    _derived._store.cache_clear()  # as in a new process
    monkeypatch.setattr("stmpc_gym.design._shared_gains._chosen", lambda *_: pytest.fail("chosen again"))
    assert terminal_periods(scenario) == periods


def test_what_is_tuned_is_kept_for_the_next_process(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(_derived, "_WORTHWHILE", -1)
    scenario, results = Scenario.load("two-loop"), itertools.count()

    def ask(scenario):
        _derived._store.cache_clear()  # as in a new process
        return _derived.remembered("test", scenario, tuple[int, float], lambda: (next(results), 0.1 + 0.2))

    assert ask(scenario) == ask(scenario) == (0, 0.1 + 0.2)
    (path,) = tmp_path.rglob("*.txt")
    for number, damage in enumerate((path.read_bytes().replace(b"[0,", b"[7,"), b"", b"[]\n", b"\xff"), 1):
        path.write_bytes(damage)
        assert ask(scenario)[0] == number
    assert ask(scenario.override(alpha=2))[0] == 5
    own = Scenario([Loop.from_function(lambda x, u: x / 2 + u, 1, continuous=False)])
    assert ask(own) != ask(own)
