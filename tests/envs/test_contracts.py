"""The end of an episode, copies and processes, and what other libraries expect."""

import copy
import io
import os
import pickle
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import joblib
import minari
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.policies import Periodic, by_name
from tests.support import FRAGILE, play


def test_the_horizon_terminates_and_info_tells_it_from_diverging():
    env = gym.make("stmpc/Lossy-v2", horizon=1)
    _, first = env.reset(seed=0)
    *_, (_, _, terminated, truncated, last) = (env.step(9) for _ in env.unwrapped.scenario.loops)
    assert (terminated, truncated, last["diverged"]) == (True, False, False)
    assert {key: type(value) for key, value in first.items()} == {k: type(v) for k, v in last.items()}
    env = gym.make("stmpc/Network-v1", scenario=Scenario([Loop(**FRAGILE, state_limit=50)]))
    assert play(env, lambda *_: 3)[1]


def through_joblib(value, folder):
    joblib.dump(value, folder / "value")
    return joblib.load(folder / "value", mmap_mode="r")


def with_read_only_buffers(value, folder):
    buffers = []
    content = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return pickle.loads(content, buffers=[bytes(buffer) for buffer in buffers])


def carry_on(env, policy, observation):
    history = []
    for seed in (5, None):
        for _ in range(20):
            history.append(env.step(policy.predict(observation)[0]))
            observation = history[-1][0]
        history += [env.action_masks(), observation := env.reset(seed=seed)[0]]
    return history


@pytest.mark.slow
@pytest.mark.parametrize(
    "duplicate", [through_joblib, with_read_only_buffers, lambda value, _: tuple(map(copy.copy, value))]
)
@pytest.mark.parametrize("make", [gym.make, lambda name: gym.make_vec(name, 3)])
@pytest.mark.parametrize("name", ["mpc", "lookahead", "learned"])
def test_any_copy_continues_identically(duplicate, make, name, tmp_path):
    env, policy = (
        make("stmpc/Lossy-v1" if name == "mpc" else "stmpc/Lossy-v2").unwrapped,
        by_name("lossy", name),
    )
    observation = env.step(policy.predict(env.reset(seed=1)[0])[0])[0]
    twin = duplicate((env, policy, observation), tmp_path)
    assert data_equivalence(carry_on(*twin), carry_on(env, policy, observation), exact=True)


def test_a_large_vector_environment_steps_in_joblibs_workers():
    env, policy = gym.make_vec("stmpc/Factory-v1", 256), by_name("factory", "mpc")
    observations, _ = env.reset(seed=0)
    results = joblib.Parallel(2)(joblib.delayed(env.step)(policy.predict(observations)[0]) for _ in range(1))
    assert data_equivalence(results[0], env.step(policy.predict(observations)[0]), exact=True)


FORKING = """
import multiprocessing, threading, scipy.optimize as o
from stmpc_gym import Scenario
from stmpc_gym.design import best_schedule
from stmpc_gym.scenario import _derived
usual, _derived._folder = o.milp, lambda: None  # nothing is taken from the cache
def milp(*arguments, options, **others):
    printer = threading.Thread(target=print, args=["meanwhile"], kwargs={"flush": True})
    printer.start(), printer.join()
    return usual(*arguments, options=options | {"threads": 4}, **others)
o.milp = milp
best_schedule("congested")
child = multiprocessing.get_context("fork").Process(target=best_schedule, args=["lossy"], daemon=True)
child.start(), child.join(120)
print(child.exitcode)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_schedule_is_solved_after_a_fork_and_other_threads_are_heard():
    output = subprocess.run(
        [sys.executable, "-c", FORKING], capture_output=True, text=True, check=True
    ).stdout
    assert set(output.split()) == {"meanwhile", "0"}


def test_a_result_is_saved_and_shown_on_a_terminal_that_lacks_its_letters(cli, monkeypatch):
    class Terminal(io.TextIOWrapper):
        def isatty(self):
            return True

    Scenario([Loop(1, 1)], name="冷却").save("a.toml")
    monkeypatch.setattr(sys, "stdout", terminal := Terminal(io.BytesIO(), encoding="cp1252"))
    assert cli("benchmark", "a.toml", "--policy=mpc", "--episodes=2", "--out=out")[0] == 0
    assert terminal.buffer.getvalue().startswith(b"??: 1 loop")
    assert "冷却" in Path("out/report.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("name", ["frameskip", "from_pixels"])
def test_an_unknown_argument_reads_as_pythons_own_error_too(make, name):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'") as error:
        make("stmpc/TwoLoop-v1", **{name: 1})
    assert isinstance(error.value, InputError)


def test_minari_collects_and_recovers(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    policy = Periodic(Scenario.load("two-loop").override(horizon=12, alpha=2), 3)
    env = minari.DataCollector(
        gym.make("stmpc/Network-v1", scenario=policy.scenario, control=policy), record_infos=True
    )
    steps, _ = play(env, lambda observation, _: int(policy.predict(observation)[0]))
    with pytest.warns(UserWarning, match="is set to None"):
        dataset = env.create_dataset("stmpc/periodic-v0")
    again = minari.load_dataset("stmpc/periodic-v0").recover_environment()
    assert dataset[0].infos["wait"].tolist() == [0, *(step[4]["wait"] for step in steps)]
    assert [step[3] for step in play(again, lambda o, _: policy.predict(o)[0])[0]] == dataset[
        0
    ].rewards.tolist()


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_the_spec_makes_the_same_environment_again(make, tmp_path):
    Scenario.load("lossy").save(tmp_path / "a.toml")
    for scenario in (Scenario.load("lossy"), tmp_path / "a.toml"):
        env = make(
            "stmpc/Network-v1", scenario=scenario, control=Periodic("lossy", 8).control, horizon=np.int64(9)
        )
        again = make(EnvSpec.from_json(env.spec.to_json()))
        action = 0 * env.action_space.sample()
        assert data_equivalence(
            *([each.reset(seed=0), each.step(action)] for each in (env, again)), exact=True
        )


def test_the_vector_environment_answers_as_gymnasiums_does():
    native, sync = (gym.make_vec("stmpc/TwoLoop-v1", 2, mode) for mode in (None, "sync"))
    for env in (native, sync):
        env.reset(seed=0)
        env.set_attr("mine", [1, 2])
    for name in ("true_states", "action_masks", "mine", "scenario", "render_mode", "action_space"):
        assert data_equivalence(native.get_attr(name), sync.call(name), exact=True)
    with pytest.raises(InputError, match="fixed"):
        native.set_attr("horizon", 5)
    with pytest.raises(AttributeError):
        native.call("nothing")
