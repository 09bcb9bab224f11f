"""The kernel decides as the paper's algorithms do when they are written out plainly."""

import ast
import runpy
from pathlib import Path

import numpy as np
import pytest

from stmpc_gym import Loop, Scenario
from stmpc_gym.benchmark import simulate
from tests.support import random_loop, world

SCRIPT = Path(__file__).parents[2] / "baselines/reference_mpc.py"
REFERENCE = runpy.run_path(str(SCRIPT))


def assert_same_decisions(scenario, seed):
    draws, trace = world(scenario, seed)[0], simulate(scenario, "mpc", seed=seed)
    plants = [REFERENCE["Plant"](x.A, x.B, x.Q, x.R, x.alpha) for x in scenario.loops]
    starts, slots = [own[0] for own in draws], scenario.horizon - 1
    decisions = list(REFERENCE["run"](plants, scenario.waits, starts, slots, lambda i, k: draws[i][k + 1]))
    assert [each[:3] for each in decisions] == [each[:3] for each in trace.decisions if each.slot < slots]
    for slot, loop, _, u in decisions:
        np.testing.assert_allclose(trace.inputs[loop][slot], u, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_on_random_networks(seed):
    generator, count = np.random.default_rng(seed), 1 + seed % 4
    waits = {*range(1, count + 1), *generator.integers(count, 10, 4).tolist()}
    loops = [random_loop(generator) for _ in range(count)]
    assert_same_decisions(Scenario(loops, waits=sorted(waits), horizon=80), seed)


def test_where_the_longest_wait_cannot_be_the_period():
    loops = [Loop(-1, 1, alpha=1, noise_variance=0.1), Loop(1, 1, alpha=9, noise_variance=0.1)]
    scenario = Scenario(loops, max_wait=6, horizon=80)
    assert scenario.periods == (5, 5)
    assert_same_decisions(scenario, 0)


def test_the_script_stands_alone_and_runs_the_papers_example(capsys):
    nodes = list(ast.walk(ast.parse(SCRIPT.read_text(encoding="utf-8"))))
    imported = [ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    assert "stmpc" not in " ".join(imported)
    runpy.run_path(str(SCRIPT), run_name="__main__")
    waits = [int(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert waits == [each.wait for each in simulate("paper-two-loop").decisions if each.slot < 15]
