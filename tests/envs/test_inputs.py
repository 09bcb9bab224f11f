"""The input as an action, and policies that supply inputs."""

import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import api_test, seed_test
from stable_baselines3 import PPO, SAC, TD3

from stmpc_gym import InputError, Loop, Scenario, pettingzoo
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import designers
from stmpc_gym.learning import train
from stmpc_gym.policies import Policy, RoundRobin, SelfTriggeredMPC, ValueIteration, by_name
from stmpc_gym.sb3 import make_vec_env
from tests.real import real_scenarios
from tests.support import any_action, examples, make, play, scenarios

seeds = st.integers(0, 10**6)
LIMITED = Scenario(
    [
        Loop(1, 1, name="tank", noise_variance=0.1, input_limit={"low": -1, "high": 3}),
        Loop(np.eye(2), np.eye(2), name="table", noise_variance=0.1, input_limit=[2, 4]),
    ],
    max_wait=4,
    horizon=30,
)


class Halved(RoundRobin):
    def inputs(self, observations, actions):
        return super().inputs(observations, actions) / 2


@given(scenarios(lossy=False), seeds)
def test_the_gains_own_input_from_outside_gives_todays_episode(scenario, seed):
    usual, hybrid = make(scenario), make(scenario, action="hybrid")
    hybrid.reset(seed=seed)
    for _, info, action, reward, after in play(usual, any_action(usual, seed), seed)[0]:
        L = usual.unwrapped.control.tables[info["loop"]].at(after["wait"])[0]
        u = np.zeros(hybrid.action_space[1].shape)
        u[: len(L)] = -L @ hybrid.unwrapped.true_states()[info["loop"]]
        _, own, _, _, own_info = hybrid.step((action, u))
        assert (own, own_info["wait"], own_info["repaired"]) == (
            pytest.approx(reward),
            after["wait"],
            after["repaired"],
        )


@pytest.mark.checked
@settings(max_examples=examples(12))
@given(real_scenarios(), seeds)
def test_a_policys_inputs_are_for_the_wait_that_is_applied(scenario, seed):
    class Same(Policy):
        def inputs(self, observations, actions):
            return super().inputs(observations, actions)

    envs = make(scenario), make(scenario, control=Same(scenario, "mpc"))
    usual, own = ([step[3] for step in play(env, any_action(env, seed), seed)[0]] for env in envs)
    np.testing.assert_allclose(own[:8], usual[:8], rtol=1e-3, atol=1e-6)  # an observation is float32


def test_a_box_picks_the_wait_by_bins_and_spans_the_limits():
    env = make(LIMITED, action="box")
    for first, share, wait, held in ((-1, -1, 1, -1), (-0.49, 0, 2, 1), (0.49, 0.5, 3, 2), (1, 7, 4, 3)):
        env.reset(seed=0)
        observation, *_, info = env.step(np.array([first, share, 0.3]))
        assert (info["wait"], env.unwrapped.layout.decode(observation).inputs[0]) == (
            wait,
            pytest.approx(held),
        )
    observation, *_, info = env.step(np.array([1, -0.5, 0.5]))
    assert (info["repaired"], *env.unwrapped.layout.decode(observation).inputs[1:]) == (True, -1, 2)


@pytest.mark.parametrize("action", ["hybrid", "box"])
def test_both_vector_environments_give_the_single_ones_episodes(action):
    single = make(LIMITED, action=action)
    vector = gym.make_vec("stmpc/Network-v1", 3, scenario=LIMITED, action=action)
    native = make_vec_env(LIMITED, 3, seed=0, action=action)
    single.reset(seed=1), vector.reset(seed=0), native.reset(), vector.action_space.seed(0)
    for _ in range(8):
        actions = vector.action_space.sample()
        observation, reward, *_ = single.step(
            actions[1] if action == "box" else (actions[0][1], actions[1][1])
        )
        observations, rewards, *_ = vector.step(actions)
        assert data_equivalence((observation, reward), (observations[1], float(rewards[1])), exact=True)
        np.testing.assert_array_equal(native.step(actions)[0], observations)
    with warnings.catch_warnings(action="error" if action == "box" else "ignore"):
        check_env(single.unwrapped)


@pytest.mark.parametrize(
    ("mode", "action", "message"),
    [
        ("hybrid", (0, [np.nan, 0]), "NaN"),
        ("hybrid", (0, [1.0]), r"shape \(1,\), but must have \(2,\)"),
        ("hybrid", 0, "a pair"),
        ("hybrid", (9, [0, 0]), "outside the action space"),
        ("hybrid", (0.5, [0, 0]), "integers"),
        ("hybrid", (0, ["a", "b"]), "real numbers"),
        ("box", [0, np.inf, 0], "infinity"),
        ("box", [0, 0], "shape"),
    ],
)
def test_a_bad_action_leaves_the_episode_as_it_was(mode, action, message):
    env = make(LIMITED, action=mode).unwrapped
    env.reset(seed=0)
    twin, good = copy.deepcopy(env), env.action_space.sample()
    with pytest.raises(InputError, match=message):
        env.step(action)
    assert data_equivalence(env.step(good), twin.step(good), exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"action": "box", "scenario": "two-loop"}, "finite input_limit"),
        ({"action": "box", "reward": "advantage"}, "u = -L x"),
        ({"action": "hybrid", "shield": True}, "u = -L x"),
        ({"control": Halved(LIMITED), "reward": "advantage"}, "supplies its own"),
        ({"control": Halved(LIMITED), "shield": True}, "supplies its own"),
    ],
)
def test_what_rests_on_the_gains_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        make(**{"scenario": LIMITED} | options)


def test_compare_scores_classes_functions_and_schedulers_of_another_controller():
    policy = Halved(LIMITED)

    def hybrid(observation):
        action = policy.predict(observation)[0]
        return action, policy.inputs(observation[None], action[None])[0]

    def box(observation):
        action, u = hybrid(observation)
        low, high = np.array([[[-1, -1], [3, 1]], [[-2, -4], [2, 4]]][observation[:2].argmax()])
        return np.array([(action + 0.5) / 2 - 1, *(2 * (u - low) / (high - low) - 1)])

    report = compare(
        LIMITED, {"class": Halved, "hybrid": hybrid, "box": box, "gains": "round-robin"}, episodes=5
    )
    env = make(LIMITED, control=policy)
    stepped = -sum(step[3] for step in play(env, lambda o, _: policy.predict(o)[0], seed=4)[0]) / 30
    waits = compare(LIMITED, {"waits": lambda o: policy.predict(o)[0]}, control=policy, episodes=5)["waits"]
    for result in (*report.results[:3], waits):
        assert result.episode_costs[0, 4] == pytest.approx(stepped)
    assert report["gains"].cost != pytest.approx(report["class"].cost)
    assert [result.control for result in report.results[:2]] == ["inputs of Halved", "own inputs"]
    assert "assumed" not in str(report)
    np.testing.assert_allclose(*(simulate(LIMITED, each).inputs[1] for each in (Halved, box)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "observation"), [(SAC, "raw"), (TD3, "features"), (PPO, "features")])
def test_stock_learners_train_on_a_box_and_their_files_are_scored(algorithm, observation, cli):
    env = gym.make("stmpc/SwingUp-v1", observation=observation)
    model = algorithm("MlpPolicy", env, seed=0, **{"n_steps": 64} if algorithm is PPO else {}).learn(128)
    model.save("model.zip")
    steps, _ = play(env, lambda o, _: model.predict(o, deterministic=True)[0])
    result = compare("swing-up", ["model.zip"], episodes=1)["model.zip"]
    assert (result.cost, result.control) == (
        pytest.approx(-sum(s[3] for s in steps) / 200, rel=1e-4),
        "own inputs",
    )
    status, _, told = cli("simulate", "swing-up", "--policy", "model.zip", "--format", "json")
    assert (status, told) == (0, "")


def test_angles_wrap_and_are_predicted_by_the_nonlinear_plant():
    quiet = [
        Loop(plant="pendulum", angles=0, initial_state=[3 + 2 * np.pi, 4], input_limit=2, delay=d)
        for d in (0, 1)
    ]
    env = make(Scenario(quiet, slot_seconds=0.05, max_wait=12), action="hybrid", observation="raw")
    env.reset(seed=0)
    for _ in range(20):
        seen = env.unwrapped.layout.decode(env.step((11, [1.0]))[0])
        np.testing.assert_allclose(seen.predictions[:4], np.ravel(env.unwrapped.true_states()), atol=1e-5)
        assert np.abs(seen.predictions[[0, 2]]).max() <= np.pi


def test_swing_up_starts_anywhere_shows_sines_and_renders():
    raw, features = (gym.make_vec("stmpc/SwingUp-v1", 2000, observation=each) for each in ("raw", "features"))
    angle, rate = raw.layout.decode(raw.reset(seed=0)[0]).sample.T
    assert (angle.var(), rate.var(), angle.max(), rate.min()) == pytest.approx(
        (np.pi**2 / 3, 1 / 3, np.pi, -1), rel=0.06
    )
    np.testing.assert_allclose(
        features.reset(seed=0)[0][:, :3].T, [np.sin(angle), rate, np.cos(angle)], atol=1e-6
    )
    env = gym.make("stmpc/SwingUp-v1", render_mode="rgb_array")
    env.reset(seed=0)
    assert (env.render().shape[1], env.metadata["render_fps"]) == (800, 20)
    with pytest.raises(InputError, match=r"train/swing_up\.py"):
        train("swing-up", "unused")


@pytest.mark.slow
def test_value_iteration_swings_up_and_the_table_leaves_out_the_linear_planners():
    report = compare("swing-up", episodes=100)
    assert [result.policy for result in report.results] == ["mpc", "round-robin", "value-iteration"]
    assert report["value-iteration"].cost <= 6.3
    assert report["round-robin"].cost == pytest.approx(50.3, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"delay": 1}, {"A": [[1, 0.2], [0.3, 1]], "B": [0, 1]}, {"A": -1.1}])
def test_on_a_linear_loop_value_iteration_is_about_as_good_as_the_best_period(keys):
    scenario = Scenario(
        [Loop(**{"A": 1.05, "B": 1} | keys, noise_variance=0.1, alpha=2)], max_wait=6, horizon=500
    )
    cost = compare(scenario, {"grid": ValueIteration(scenario)}, episodes=40)["grid"].cost
    assert cost < 1.04 * min(designers(scenario)[0].rates.values())
    with pytest.raises(InputError, match="one or two states"):
        by_name("congested", "value-iteration")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("action", ["wait", "hybrid", "box"])
@pytest.mark.parametrize("observation", ["local", "raw", "features"])
def test_pettingzoos_own_tests_pass(action, observation):
    api_test(pettingzoo.env(LIMITED, observation, action=action), num_cycles=50)
    seed_test(lambda: pettingzoo.env(LIMITED, observation, action=action), num_cycles=20)


@given(scenarios(), seeds)
def test_each_agent_is_rewarded_its_own_loops_cost(scenario, seed):
    env, policy = pettingzoo.env(scenario, "raw", control="mpc"), SelfTriggeredMPC(scenario)
    env.reset(seed=seed)
    returns = dict.fromkeys(env.agents, 0.0)
    for agent in env.agent_iter():
        seen, reward, terminated, _, _ = env.last()
        returns[agent] += reward
        env.step(None if terminated else policy.predict(seen["observation"])[0])
    loops = compare(scenario, "mpc", episodes=1, seed=seed)["mpc"].loops
    assert returns == pytest.approx(
        {x.name: -(x.control_cost + x.sampling_cost) * scenario.horizon for x in loops}
    )


def test_a_local_observation_is_the_agents_own():
    env = pettingzoo.env(LIMITED)
    env.reset(seed=0, options={"initial_states": [[0.5], [1, -1]]})
    assert env.observe("tank")["observation"].tolist() == [0.5, 0, 0, 0, 0, 1, 1, 1, 1, 1]
    assert env.observe("table")["observation"].tolist() == [1, -1, 0, 0, 0, 0, 0, 0, 0, 1]
