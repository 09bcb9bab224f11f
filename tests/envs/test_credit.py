"""Costs by loop, ids in place of scenarios, and what PettingZoo's users expect."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from pettingzoo.utils import TerminateIllegalWrapper, average_total_reward, random_demo

from stmpc_gym import InputError, Loop, Scenario, pettingzoo
from stmpc_gym.benchmark import compare
from stmpc_gym.sb3 import make_vec_env
from tests.support import IDS, any_action, play

ID = "stmpc/Network-v1"
LATE = Scenario([Loop(1, 1, noise_variance=1, alpha=1, first_slot=slot) for slot in (1, 2)], horizon=12)
OPTIONS = {"scenario": LATE, "loop_costs": True}


def test_a_steps_costs_by_loop_add_up_to_its_reward_and_to_the_episodes():
    env = gym.make(ID, **OPTIONS)
    steps, _ = play(env, any_action(env, 0))
    costs = np.array([step[4]["loop_costs"] for step in steps])
    np.testing.assert_allclose(costs.sum(axis=1), [-step[3] for step in steps])
    np.testing.assert_allclose(costs.sum(axis=0), env.unwrapped.loop_costs())
    assert "loop_costs" not in gym.make(ID).reset()[1]


@pytest.mark.parametrize("reset", AutoresetMode)
def test_the_native_vector_environment_tells_them_as_a_synchronous_one_does(reset):
    native = gym.make_vec(ID, 3, autoreset_mode=reset, **OPTIONS)
    usual = gym.make_vec(ID, 3, "sync", {"autoreset_mode": reset}, **OPTIONS)
    for env in (native, usual):
        env.reset(seed=0)
    for actions in np.random.default_rng(0).integers(5, size=(30, 3)):
        (*_, ended, _, own), (*_, other) = native.step(actions), usual.step(actions)
        np.testing.assert_array_equal(own["loop_costs"], other["loop_costs"])
        np.testing.assert_array_equal(native.call("loop_costs"), usual.call("loop_costs"))
        if "final_info" in other:
            np.testing.assert_array_equal(own["final_info"]["loop_costs"], other["final_info"]["loop_costs"])
        for env in (native, usual) if reset is AutoresetMode.DISABLED and ended.any() else ():
            env.reset(options={"reset_mask": ended})


def test_so_does_the_vec_env_up_to_an_episodes_last_step():
    env = make_vec_env(n_envs=2, seed=0, **OPTIONS)
    env.reset()
    for _ in range(20):
        _, rewards, _, infos = env.step(np.array([1, 3]))
        np.testing.assert_allclose([info["loop_costs"].sum() for info in infos], -rewards, rtol=1e-6)
    np.testing.assert_array_equal(env.env_method("loop_costs"), env.loop_costs())


@pytest.mark.parametrize("env_id", IDS)
def test_an_id_is_a_scenario_and_brings_its_arguments(env_id):
    usual = gym.make(env_id)
    assert Scenario.load(env_id) == Scenario.load(f"stmpc_gym:{env_id}") == usual.unwrapped.scenario
    assert gym.make(ID, scenario=env_id).action_space == usual.action_space
    assert (env := pettingzoo.env(env_id)).action_space(env.possible_agents[0]) == usual.action_space


def test_also_on_the_command_line_and_a_wrong_one_is_named(cli):
    assert cli("scenarios", "stmpc/Lossy-v1") == cli("scenarios", "lossy")
    assert cli("design", "stmpc/TwoLoop-v1")[0] == 0
    with pytest.raises(InputError, match='Did you mean "stmpc/Gusty-v2"'):
        compare("stmpc/Gusti-v2")
    with pytest.raises(InputError, match="input_limit=5"):
        gym.make(ID, action="box")


def test_pettingzoos_helpers_work_or_say_why_not():
    assert random_demo(TerminateIllegalWrapper(pettingzoo.env(LATE), -1), render=False) < 0
    assert average_total_reward(pettingzoo.env("swing-up", action="wait", horizon=5), max_episodes=1) < 0
    with pytest.raises(InputError, match=r'random_demo.*action="wait"'):
        random_demo(pettingzoo.env("swing-up"), render=False)
    env = pettingzoo.env(LATE, max_episode_steps=2)
    env.reset(seed=3)
    np.testing.assert_array_equal(env.state(), gym.make(ID, scenario=LATE).reset(seed=3)[0])
    assert env.state() in env.state_space
    for ended in (False, True):
        env.step(0)
        assert set(env.truncations.values()) == {ended}
