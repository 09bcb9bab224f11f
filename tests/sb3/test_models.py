"""A model is scored under the gains and on the observations that it was trained with."""

import json

import gymnasium as gym
import joblib
import numpy as np
import pytest
from sb3_contrib import ARS, QRDQN, TRPO, RecurrentPPO
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from stmpc_gym import InputError, Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.sb3 import make_vec_env

SHORT = Scenario.load("two-loop").override(horizon=20)


def row(policy, **options):
    return compare(SHORT, {"model": policy}, episodes=4, **options)["model"]


@pytest.mark.parametrize(
    "make", [lambda **o: gym.make("stmpc/TwoLoop-v1", **o), lambda **o: VecMonitor(make_vec_env(**o))]
)
@pytest.mark.parametrize("options", [{"control": "noise-aware"}, {"shield": True}])
def test_gains_and_shield_come_from_the_models_environment_or_from_flags(make, options, cli):
    model = PPO("MlpPolicy", make(horizon=20, **options), seed=0)
    model.save("model.zip")
    result = row(model)
    assert (result.control, result.shield) == (options.get("control", "mpc"), "shield" in options)
    command = "benchmark", "--horizon=20", "--episodes=4", "--policy=model.zip", "--policy=mpc"
    assert "assumed to be trained under the gains of mpc" in " ".join(cli(*command)[1].split())
    flag = "--shield" if "shield" in options else "--control=noise-aware"
    assert json.loads(cli(*command, flag, "--format=json")[1])["results"][0]["cost"] == result.cost


def test_vec_normalize_is_applied_or_asked_for(tmp_path):
    env = VecNormalize(make_vec_env(SHORT, 2))
    model = PPO("MlpPolicy", env, n_steps=32, batch_size=32, seed=0).learn(64)
    by_hand = row(lambda observation: model.predict(env.normalize_obs(observation), deterministic=True))
    assert row(model).cost == by_hand.cost != row(lambda o: model.predict(o, deterministic=True)).cost
    model.save(tmp_path / "model.zip")
    with pytest.raises(InputError, match=r"VecNormalize\.load"):
        row(tmp_path / "model.zip")
    wrapped = gym.wrappers.NormalizeObservation(gym.make("stmpc/TwoLoop-v1"))
    with pytest.raises(InputError, match="a wrapper had changed"):
        row(PPO("MlpPolicy", wrapped))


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
