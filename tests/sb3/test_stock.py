"""Stable-Baselines3 as it comes, on the single environment and the native VecEnv."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import env_util
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

from stmpc_gym import InputError, Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.policies import SelfTriggeredMPC
from stmpc_gym.sb3 import make_vec_env
from tests.support import IDS

SMALL = {
    PPO: {"n_steps": 32, "batch_size": 32, "n_epochs": 2},
    MaskablePPO: {"n_steps": 32, "batch_size": 32, "n_epochs": 2},
    DQN: {"learning_starts": 16, "buffer_size": 1000},
}


@pytest.mark.parametrize("env_id", IDS)
def test_the_checker_passes_without_a_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*-v1 is out of date")
        check_env(gym.make(env_id))


@pytest.fixture(scope="module")
def subprocesses():
    env = SubprocVecEnv([partial(gym.make, "stmpc_gym:stmpc/TwoLoop-v1", horizon=20)] * 2)
    yield env
    env.close()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["single", "subprocesses", "native", "their make_vec_env"])
@pytest.mark.parametrize("algorithm", SMALL)
def test_stock_algorithms_train_and_go_into_compare(algorithm, kind, subprocesses):
    env = {
        "single": lambda: gym.make("stmpc/TwoLoop-v1", horizon=20),
        "subprocesses": lambda: subprocesses,
        "native": lambda: VecMonitor(make_vec_env("two-loop", 4, horizon=20)),
        "their make_vec_env": lambda: env_util.make_vec_env("stmpc/TwoLoop-v1", 2),
    }[kind]()
    model = algorithm("MlpPolicy", env, seed=0, **SMALL[algorithm])
    before = model.policy.parameters_to_vector()
    after = model.learn(128).policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert (after != before).any()
    result = compare("two-loop", {"model": model}, episodes=2)["model"]
    assert algorithm is not MaskablePPO or result.repaired == 0
    with pytest.raises(InputError, match="does not fit"):
        compare("congested", {"model": model})


@pytest.mark.slow
def test_stock_ppo_learns_from_the_plain_cost():
    model = PPO(
        "MlpPolicy",
        make_vec_env("stmpc/TwoLoop-v1", 8),
        n_steps=64,
        n_epochs=5,
        gamma=0.8,
        learning_rate=1e-3,
        seed=0,
    )
    untrained = compare("two-loop", ["random"], episodes=100)["random"].cost
    assert compare("two-loop", {"ppo": model.learn(6000)}, episodes=100)["ppo"].cost < 0.8 * untrained


def test_evaluate_policy_runs_the_mpc():
    env = Monitor(gym.make("stmpc/TwoLoop-v1"))
    vec = DummyVecEnv([lambda: env])
    vec.seed(4)
    mean, _ = evaluate_policy(SelfTriggeredMPC("two-loop"), vec, n_eval_episodes=1)
    assert -mean / 200 == pytest.approx(compare("two-loop", "mpc", episodes=1, seed=4)["mpc"].cost)


@pytest.mark.slow
def test_the_maskable_eval_callback_uses_the_masks():
    options = {"horizon": 20, "on_infeasible": "raise"}
    callback = MaskableEvalCallback(
        VecMonitor(make_vec_env("two-loop", 2, **options)), eval_freq=16, verbose=0
    )
    MaskablePPO("MlpPolicy", make_vec_env("two-loop", 4, **options), seed=0, **SMALL[MaskablePPO]).learn(
        128, callback
    )
    assert -np.inf < callback.best_mean_reward < 0


@pytest.mark.parametrize("options", [{}, {"reward": "advantage", "shield": True}])
@pytest.mark.parametrize("name", ["two-loop", "lossy", "factory"])
def test_the_native_vec_env_equals_a_dummy_one(name, options):
    scenario = Scenario.load(name).override(horizon=8)
    envs = (
        make_vec_env(scenario, 3, **options),
        DummyVecEnv([partial(gym.make, "stmpc/Network-v2", scenario=scenario, **options)] * 3),
    )
    actions = np.random.default_rng(0).integers(len(scenario.waits), size=(250, 3))
    histories = []
    for env in envs:
        env.seed(11)
        env.set_options([{}, {"initial_states": [np.ones(loop.states) for loop in scenario.loops]}, {}])
        history = [env.reset()]
        history += [(env.step(row), env.env_method("action_masks"), list(env.reset_infos)) for row in actions]
        histories.append([*history, env.env_method("action_masks", indices=1)])
    assert any(step[2].any() for step, *_ in histories[0][1:-1])
    assert data_equivalence(*histories, exact=True)


def test_the_native_vec_env_checks_its_actions():
    env = make_vec_env("two-loop", 2, seed=0)
    env.reset()
    for actions in (np.array([0, 5]), np.zeros(2), np.zeros(3, dtype=int)):
        with pytest.raises(InputError):
            env.step(actions)
