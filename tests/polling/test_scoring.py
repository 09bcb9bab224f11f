"""Polling among the other rows: in reports, in suites, with learners, and where it is refused."""

import copy
import json
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import WithEnv, compare, simulate, suite
from stmpc_gym.policies import by_name
from stmpc_gym.polling import Cycle, OldestFirst, PollingPolicy
from stmpc_gym.runtime import NetworkManager, export_c

ID = "stmpc/Polling-v1"


class Oldest(PollingPolicy):
    def choose(self, observations, masks):
        return self.layout.decode(observations)["ages"].argmax(axis=1)


def test_rows_are_marked_and_never_measure_a_policy_that_books():
    scenario = Scenario.load("two-loop").override(horizon=10_000)
    rows = {name: name for name in ("mpc", "polled:predict", "event-triggered:predict")}
    rows |= {"books": lambda _: 1, "holds": Oldest(scenario), "predicts": Oldest(scenario, "predict")}
    report = compare(scenario, rows, episodes=4)
    against = {each.policy: each.vs_best_baseline.against for each in report.results if each.vs_best_baseline}
    assert against == {"books": "mpc", "holds": "mpc", "predicts": "polled:predict"}
    gaps = {row["policy"] for row in json.loads(report.to_json())["results"] if row["gap"] is not None}
    assert gaps == {"mpc", "books"}
    assert "event-triggered, predict" in report.to_markdown()
    assert "another kind of network" in str(report)
    assert ",polled,predict," in report.to_csv().splitlines()[2]
    assert "network" not in compare(scenario, "mpc", episodes=2).to_csv()


def test_a_suite_says_so_too():
    result = suite("polled:predict", ids=["two-loop"], episodes=4)
    assert "another kind of network" in str(result)
    assert "polled, predict" in result.to_csv()


def test_a_subclass_is_asked_for_its_own_choices():
    class Nobody(OldestFirst):
        def choose(self, observations, masks):
            return np.full(len(observations), 2)

    rows = {
        "own": Oldest("two-loop", "predict"),
        "built in": "oldest-first:predict",
        "nobody": Nobody("two-loop", "predict"),
    }
    own, built_in, nobody = compare("two-loop", rows, episodes=4).results
    assert own.cost == built_in.cost < nobody.cost
    assert nobody.sampling_cost == 0


def test_a_policy_keeps_its_model_in_another_world():
    loop = Loop(A=1, B=1, noise_variance=1, count=2)
    believed, world = Scenario([loop], horizon=50), Scenario([replace(loop, B=1.5)], horizon=80)
    cycle = Cycle(believed, [0, 1], "predict")
    in_env = WithEnv(
        cycle.for_scenario(world), lambda: gym.make(ID, scenario=world, actuator="predict", control=cycle)
    )
    report = compare(
        world, {"misled": cycle, "stepped": in_env, "told": Cycle(world, [0, 1], "predict")}, episodes=4
    )
    assert report["misled"].cost == report["stepped"].cost > report["told"].cost
    assert "differs in B" in str(report)


def test_a_policy_can_be_copied_after_use():
    policy = by_name("two-loop", "event-triggered:predict")
    observation, _ = gym.make(ID, **policy.env_arguments).reset(seed=0)
    action, _ = policy.predict(observation)
    for other in (copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))):
        assert other.predict(observation)[0] == action


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda _: NetworkManager("polled:predict", scenario="two-loop"), "cannot run a policy for polling"),
        (lambda folder: export_c(by_name("two-loop", "polled:predict"), folder), "lookup"),
        (lambda _: simulate("two-loop", "polled:predict", shield=True), "shield"),
        (lambda _: compare("two-loop", {"both": ["mpc", "polled:predict"]}), "different kinds of network"),
        (lambda _: compare(Scenario.load("two-loop", channels=2), {"a": Oldest("two-loop")}), "channels"),
        (lambda _: compare(ID), "stands for none"),
    ],
)
def test_what_needs_booking_refuses_it(use, message, tmp_path):
    with pytest.raises(InputError, match=message):
        use(tmp_path)


def test_control_and_shield_are_not_silently_ignored():
    for argument in ({"control": "mpc"}, {"shield": True}):
        with pytest.raises(InputError, match="is not applied to polled:predict"):
            compare("two-loop", "polled:predict", episodes=2, **argument)


@pytest.mark.parametrize(
    ("name", "options"), [("PPO", {"n_steps": 64, "n_epochs": 1}), ("DQN", {"buffer_size": 500})]
)
def test_stock_learners_train_and_are_scored_in_their_environment(name, options, tmp_path):
    import stable_baselines3
    from stable_baselines3.common.env_checker import check_env

    from stmpc_gym.sb3 import make_vec_env

    scenario = Scenario.load("two-loop").override(horizon=12)
    arguments = {"scenario": scenario, "actuator": "predict", "observation": "errors"}
    env = gym.make(ID, **arguments)
    check_env(env.unwrapped)
    learner = getattr(stable_baselines3, name)
    model = learner("MlpPolicy", make_vec_env(n_envs=2, polling=True, **arguments), seed=0, **options).learn(
        128
    )
    own, single = compare(scenario, {"own": model, "single": WithEnv(model, lambda: env)}, episodes=3).results
    assert own.kind == "event-triggered, predict"
    assert own.cost == pytest.approx(single.cost)

    model.save(tmp_path / "model.zip")
    saved = compare(scenario, {"zip": tmp_path / "model.zip"}, episodes=3)["zip"]
    assert (saved.kind, saved.cost) == (own.kind, own.cost)
