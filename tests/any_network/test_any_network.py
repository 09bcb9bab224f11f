"""The environment that starts each episode on another network."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from stable_baselines3.common import env_checker

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import WithEnv, compare, simulate
from stmpc_gym.design import shared_gains
from stmpc_gym.policies import general
from stmpc_gym.sb3 import make_vec_env
from stmpc_gym.scenario import hard_scenario
from stmpc_gym.simulation import Features, _networks
from tests.real import real_scenarios
from tests.support import examples, radios

ID = "stmpc/AnyNetwork-v1"
SOME = [Scenario.load(f"stmpc/Practice0{number}-v1").override(horizon=30) for number in (6, 7, 8)]
seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(
    "options", [{}, {"observation": "features", "reward": "advantage"}, {"action": "hybrid"}]
)
def test_both_libraries_accept_it(options):
    env = gym.make(ID, networks=SOME, render_mode="rgb_array", **options).unwrapped
    with warnings.catch_warnings(
        action="ignore" if "action" in options else "default"
    ):  # of unbounded inputs
        check_env(env, skip_render_check=True)
    env.reset(seed=0)
    first = env.render()
    env.reset(seed=1)
    assert env.render().shape != first.shape
    if "action" not in options:
        env_checker.check_env(env)


def test_a_seed_picks_a_draw_and_runs_its_own_episode():
    env = gym.make(ID)
    assert env.reset(seed=512 + 7)[1]["network"] == "hard-3007" == env.unwrapped.scenario.name
    own = gym.make("stmpc/Network-v2", scenario=hard_scenario(3007))
    own.reset(seed=512 + 7)
    assert data_equivalence(env.unwrapped.true_states(), own.unwrapped.true_states(), exact=True)
    assert (env.action_space.n, env.unwrapped.sizes) == (27, (16, 4, 1, 27, 0))
    assert len({env.reset()[1]["network"] for _ in range(3)}) == 3


@pytest.mark.checked
@settings(max_examples=examples(12))
@given(real_scenarios() | real_scenarios(setpoints=True) | radios(), seeds)
def test_with_one_network_it_gives_that_networks_episodes(scenario, seed):
    env = gym.make(ID, networks=[scenario], loop_costs=True)
    own = gym.make("stmpc/Network-v2", scenario=scenario, observation="samples", loop_costs=True)
    generator, loops = np.random.default_rng(seed), len(scenario.loops)
    for given_seed in (seed, None):
        (observation, _), (expected, _) = env.reset(seed=given_seed), own.reset(seed=given_seed)
        ended = False
        while not ended:
            seen, known = env.unwrapped.layout.decode(observation), own.unwrapped.layout.decode(expected)
            np.testing.assert_array_equal(seen.samples[:loops, : known.samples.shape[1]], known.samples)
            free = np.compress(known.mask, scenario.waits)
            assert (np.flatnonzero(seen.mask) + 1).tolist() == free.tolist() and seen.present.sum() == loops
            wanted = int(generator.integers(1, 12))
            wait = free[np.abs(free - wanted).argmin()]
            observation, reward, ended, _, info = env.step(wanted - 1)
            expected, own_reward, own_ended, _, own_info = own.step(scenario.waits.index(wait))
            assert (reward, ended, info["wait"], info["repaired"]) == (
                own_reward,
                own_ended,
                wait,
                wait != wanted,
            )
            assert info["loop_costs"].tolist() == [*own_info["loop_costs"], *[0] * (16 - loops)]


@pytest.mark.checked
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("options", [{"loop_costs": True}, {"observation": "features"}, {"action": "hybrid"}])
def test_the_vector_environment_and_its_copies_step_as_single_ones_do(mode, options, monkeypatch):
    monkeypatch.setattr("stmpc_gym._kernel.mixed._LEAST_ROWS", 1)  # so the rows are spread over threads
    short = [scenario.override(horizon=6) for scenario in SOME]
    native = gym.make_vec(ID, 3, networks=short, autoreset_mode=mode, **options)
    plain = gym.make_vec(ID, 3, "sync", {"autoreset_mode": mode}, networks=short, **options)
    first, expected = native.reset(seed=4), plain.reset(seed=4)
    assert (
        first[1]["network"].tolist()
        == expected[1]["network"].tolist()
        == [SOME[k % 3].name for k in (4, 5, 6)]
    )
    native.action_space.seed(0)
    twins, ends = [], 0
    for step in range(22):
        if step == 10:
            twins = [copy.deepcopy(native), pickle.loads(pickle.dumps(native))]
        actions = native.action_space.sample()
        results, expected = native.step(actions), plain.step(actions)
        assert data_equivalence(results[:4], expected[:4], exact=True)
        assert results[4]["network"].tolist() == expected[4]["network"].tolist()
        assert all(data_equivalence(twin.step(actions)[:4], results[:4], exact=True) for twin in twins)
        ends += results[2].sum() if twins else 0
    assert ends >= 3


def test_its_features_are_the_general_ones_with_a_row_per_wait():
    scenario = SOME[1]
    env, raw = (
        gym.make(ID, networks=SOME, observation="features"),
        gym.make("stmpc/Network-v2", scenario=scenario),
    )
    features, layout = Features(scenario, shared_gains(scenario), general=True), env.unwrapped.layout
    env.reset(seed=1), raw.reset(seed=1)
    for _ in range(20):
        observation, own = (
            env.step(scenario.waits[-1] - 1)[0],
            features(raw.step(len(scenario.waits) - 1)[0])[0],
        )
        rows, blocks = (
            layout.rows(torch.as_tensor(observation)).numpy(),
            features.per_wait * len(scenario.waits),
        )
        np.testing.assert_array_equal(rows[np.array(scenario.waits) - 1].T.ravel(), own[:blocks])
        np.testing.assert_array_equal(observation[layout.overall], own[blocks:])
        assert np.count_nonzero(rows.any(axis=1)) == len(scenario.waits)


def test_networks_are_built_once_and_kept_on_disk(monkeypatch):
    def first_observation():
        _networks._network.cache_clear()
        return gym.make(ID, networks=[Scenario([Loop(0.7, 1, name="kept")])]).reset(seed=0)[0]

    expected = first_observation()
    monkeypatch.setattr(_networks, "_built", None)
    np.testing.assert_array_equal(first_observation(), expected)


@pytest.mark.slow
def test_stock_maskable_ppo_trains_on_it_and_is_scored_on_any_network_that_fits(tmp_path):
    model = MaskablePPO("MlpPolicy", make_vec_env(ID, 4, networks=SOME), n_steps=64, seed=0).learn(512)
    model.save(tmp_path / "model")
    scenario = Scenario.load("stmpc/Practice09-v1").override(horizon=40)
    single = gym.make(ID, networks=SOME[:1])
    policies = {"live": model, "saved": tmp_path / "model.zip", "own": WithEnv(model, lambda: single)}
    costs = [result.episode_costs[0] for result in compare(scenario, policies, episodes=3).results]

    env = gym.make(ID, networks=[scenario])
    observation, ended, total = env.reset(seed=2)[0], False, 0
    while not ended:
        action = model.predict(observation, deterministic=True, action_masks=env.unwrapped.action_masks())[0]
        observation, reward, ended, *_ = env.step(action)
        total -= reward / 40
    assert [each[2] for each in costs] == pytest.approx([total] * 3)
    assert sum(simulate(scenario, model, seed=2).control_costs).sum() <= 40 * total
    with pytest.raises(InputError, match='"factory" does not fit: it needs room for 64 loops'):
        compare("factory", {"model": model})


def test_a_list_of_larger_networks_gets_larger_sizes():
    env = gym.make(ID, networks=["two-loop", "factory", "tracking"])
    assert env.unwrapped.sizes == (64, 4, 2, 27, 2)
    assert gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())).unwrapped.sizes.loops == 64


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: gym.make(ID, networks="two-loop"), "must list at least one"),
        (lambda: gym.make(ID, networks=[]), "must list at least one"),
        (lambda: gym.make(ID, scenario="two-loop"), "networks"),
        (lambda: gym.make(ID, control="mpc"), "unexpected keyword argument 'control'"),
        (lambda: gym.make(ID, observation="raw"), "samples"),
        (lambda: gym.make(ID, action="hybrid", observation="features"), 'needs action="wait"'),
        (lambda: gym.make(ID, networks=SOME).reset(options={"initial_states": [1]}), "not yet known"),
        (lambda: compare(ID), "stands for no single one"),
    ],
)
def test_bad_arguments_are_named(use, message):
    with pytest.raises(InputError, match=message):
        use()


def test_a_policy_for_one_network_is_refused_on_it():
    env = gym.make(ID, networks=SOME)
    with pytest.raises(InputError, match="another scenario"):
        general(SOME[0]).predict(env.reset(seed=0)[0])


@pytest.mark.parametrize(
    "env_id", ["stmpc/TwoLoop-v2", "stmpc/Gusty-v2", "stmpc/Tracking-v1", "stmpc/Polling-v2", ID]
)
def test_a_fork_has_the_same_present_and_another_future(env_id):
    env = gym.make(env_id, **{"networks": SOME} if env_id == ID else {}).unwrapped
    env.reset(seed=0)
    env.step(1)
    twins = [env.fork(1), env.fork(1), env.fork(2), copy.deepcopy(env), env]
    assert all(data_equivalence(twin.true_states(), env.true_states(), exact=True) for twin in twins)
    first, again, other, copied, own = (sum(twin.step(1)[1] for _ in range(20)) for twin in twins)
    assert first == again and copied == own and len({first, other, own}) == 3
