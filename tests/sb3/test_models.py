"""A model is scored under the gains and on the observations that it was trained with."""

import json
import warnings

import gymnasium as gym
import joblib
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from stmpc_gym import InputError, Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.sb3 import make_vec_env
from tests.support import play

SHORT = Scenario.load("two-loop").override(horizon=20)


def row(policy, **options):
    return compare(SHORT, {"model": policy}, episodes=4, **options)["model"]


@pytest.mark.parametrize(
    "make", [lambda **o: gym.make("stmpc/TwoLoop-v2", **o), lambda **o: VecMonitor(make_vec_env(**o))]
)
@pytest.mark.parametrize(
    ("options", "gains"),
    [({}, "scenario"), ({"control": "periodic:2"}, "periodic:2"), ({"shield": True}, "mpc")],
)
def test_a_model_and_its_zip_keep_the_gains_and_the_shield_of_their_training(make, options, gains, cli):
    model = PPO("MlpPolicy", make(horizon=20, **options), seed=0)
    model.save("model.zip")
    result = row(model)
    assert (result.control, result.shield) == (gains, "shield" in options)
    command = "benchmark", "--horizon=20", "--episodes=4", "--policy=model.zip", "--policy=mpc"
    assert json.loads(cli(*command, "--format=json")[1])["results"][0]["cost"] == result.cost


def test_vec_normalize_is_applied_or_asked_for(tmp_path):
    env = VecNormalize(make_vec_env(SHORT, 2))
    model = PPO("MlpPolicy", env, n_steps=32, batch_size=32, seed=0).learn(64)
    by_hand = row(lambda observation: model.predict(env.normalize_obs(observation), deterministic=True))
    assert row(model).cost == by_hand.cost != row(lambda o: model.predict(o, deterministic=True)).cost
    model.save(tmp_path / "model.zip")
    with pytest.raises(InputError, match=r"VecNormalize\.load"):
        row(tmp_path / "model.zip")
    PPO("MlpPolicy", gym.wrappers.NormalizeObservation(gym.make("stmpc/TwoLoop-v1"))).save(
        tmp_path / "model.zip"
    )
    with pytest.raises(InputError, match=r"a wrapper had changed(.|\n)*WithEnv"):
        row(tmp_path / "model.zip")


class OwnPolicy(ActorCriticPolicy):
    pass


@pytest.mark.parametrize(
    ("algorithm", "policy"),
    [
        (QRDQN, "MlpPolicy"),
        (A2C, "MlpPolicy"),
        (TRPO, "MlpPolicy"),
        (RecurrentPPO, "MlpLstmPolicy"),
        (ARS, "MlpPolicy"),
        (PPO, OwnPolicy),
    ],
)
def test_a_zip_of_any_algorithm_is_benchmarked(algorithm, policy, tmp_path):
    model = algorithm(policy, gym.make("stmpc/TwoLoop-v1"), seed=0)
    model.save(tmp_path / "model.zip")
    assert row(tmp_path / "model.zip").cost == row(model).cost


def test_the_vec_env_answers_as_a_dummy_one_does(tmp_path):
    env = make_vec_env("stmpc/TwoLoop-v1", 2, horizon=1, seed=0)
    assert [spec.id for spec in env.get_attr("spec")] == ["stmpc/TwoLoop-v1"] * 2
    assert env.env_method("get_wrapper_attr", "scenario", indices=1) == [env.scenario]
    env.set_attr("mine", 3, indices=0)
    assert (env.get_attr("mine", 0), env.has_attr("nothing")) == ([3], False)
    with pytest.raises(InputError, match="fixed"):
        env.set_attr("horizon", 5)
    env.reset()
    env.step(np.array([0, 0]))
    joblib.dump(env, tmp_path / "env")
    for each in (joblib.load(tmp_path / "env", mmap_mode="r"), env):
        _, _, dones, infos = each.step(np.array([1, 1]))
        assert (dones.all(), infos[0]["TimeLimit.truncated"]) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["TwoLoop", "Balance"])
def test_features_are_an_observation_that_any_library_can_use(name, tmp_path):
    options = {
        "observation": "features",
        "control": "periodic:4" if name == "TwoLoop" else "mpc",
        "horizon": 20,
    }
    env = gym.make(f"stmpc/{name}-v1", **options)
    with warnings.catch_warnings(action="error"):
        check_env(env.unwrapped)
        sb3_check_env(env)
    model = MaskablePPO("MlpPolicy", env, seed=0)
    steps, _ = play(
        env, lambda o, info: model.predict(o, deterministic=True, action_masks=info["action_mask"])[0]
    )
    model.save(tmp_path / "model.zip")
    for policy in (model, tmp_path / "model.zip"):
        result = compare(env.unwrapped.scenario, {"m": policy}, episodes=1, control=options["control"])["m"]
        assert result.cost == pytest.approx(-sum(step[3] for step in steps) / 20)
    np.testing.assert_array_equal(
        make_vec_env(f"stmpc/{name}-v1", 2, seed=0, **options).reset()[0], steps[0][0]
    )
