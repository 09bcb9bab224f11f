"""Input inside a stated limit runs, and input that cannot fit gets a clear error."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

from stmpc_gym import Loop, Scenario
from stmpc_gym._plots.style import png
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.policies import Lookahead
from stmpc_gym.runtime import NetworkManager

PARALLEL = """
import numba, numpy as np
from stmpc_gym import Loop, Scenario
from stmpc_gym.benchmark import compare

@numba.njit(parallel=True)
def drift(x):
    out = np.empty_like(x)
    for i in numba.prange(len(x)):
        out[i] = -np.sin(x[i])
    return out

loop = Loop.from_function(lambda x, u: drift(x) + u, states=1, continuous=False, noise_variance=0.01)
print(compare(Scenario([loop], horizon=20), ["mpc", "round-robin"], episodes=200))
"""
CAPPED = """
import resource, gymnasium as gym
from stmpc_gym import InputError, Loop, Scenario
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
try:
    network = Scenario([Loop(1, 1, count=100)], channels=25)
    gym.make_vec("stmpc/Network-v1", 200_000, scenario=network).reset(seed=0)
except InputError as error:
    print(error)
"""


def python(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.mark.slow
def test_a_plant_with_threads_of_its_own_gets_a_table():
    said = python(PARALLEL, NUMBA_THREADING_LAYER="workqueue")
    assert "round-robin" in said and "one call at a time" in said


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_too_many_environments_are_refused_with_their_size():
    assert "200,000 environments of this scenario need" in python(CAPPED)


def test_an_endless_manager_stays_in_step_with_each_long_list():
    lengths = 101, 103, 107, 109
    loops = [Loop(1, 1, noise_variance=1, loss={"by_slot": np.arange(n) % 2 / 2}) for n in lengths]
    manager = NetworkManager(Lookahead(Scenario(loops, max_wait=6), periods=4))
    assert sum(len(manager.step({})) for _ in range(20)) > 10
    for slot in (10**7, 10**9 + 7):
        manager._decider._controller._state.clock["slot"] = slot
        assert [(slot - manager._time(loop)) % n for loop, n in enumerate(lengths)] == [0] * 4


def test_names_in_any_script_give_at_most_one_plain_warning():
    scenario = Scenario([Loop(1, 1, name="水箱 \U0010fffd")], horizon=10)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        png(simulate(scenario).plot())
    assert [str(each.message)[:36] for each in told] == ["no installed font has the characters"]


@pytest.mark.parametrize(("name", "start"), [("1. # x", r"1\. # x"), ("- x", r"\- x"), ("1.5 x", "1.5 x")])
def test_a_name_starts_no_list_in_markdown(name, start):
    assert compare(Scenario([Loop(1, 1)], name=name), "mpc", episodes=1).to_markdown().startswith(start)
