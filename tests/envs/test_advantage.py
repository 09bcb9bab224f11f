from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given

from stmpc_gym import Scenario
from stmpc_gym.design import _advantage
from stmpc_gym.policies import Lookahead, NoiseAware, Random, SelfTriggeredMPC
from tests.support import any_action, make, play, scenarios


def returns(scenario, policy, episodes):
    """Each episode's sum of advantage rewards and of true rewards, under the paper's gains."""
    env = gym.make_vec("stmpc/Network-v1", episodes, scenario=scenario, reward="advantage", control="mpc")
    observations, _ = env.reset(seed=0)
    totals, running = np.zeros((2, episodes)), np.ones(episodes, dtype=bool)
    while running.any():
        observations, rewards, terminated, truncated, infos = env.step(policy.predict(observations)[0])
        totals += running * np.array([rewards, -infos["control_cost"] - infos["sampling_cost"]])
        running &= ~(terminated | truncated)
    return totals


@pytest.mark.parametrize(("name", "max_wait"), [("two-loop", 5), ("congested", 10), ("lossy", 8)])
def test_it_ranks_policies_as_the_true_cost_does(name, max_wait):
    scenario = Scenario.load(name).override(max_wait=max_wait, horizon=60)
    policies = SelfTriggeredMPC(scenario), Random(scenario), Lookahead(scenario, depth=4, width=4)
    totals = np.array([returns(scenario, policy, 1500) for policy in policies])
    assert totals[:, 0].mean(axis=1).argsort().tolist() == totals[:, 1].mean(axis=1).argsort().tolist()
    for other in totals[1:]:  # more than the order: the differences between policies agree
        mismatch = (totals[0, 0] - other[0]) - (totals[0, 1] - other[1])
        assert abs(mismatch.mean()) < 4 * mismatch.std() / np.sqrt(len(mismatch))


@pytest.mark.parametrize("horizon", [25, 300])
@given(scenario=scenarios(lossy=False))
def test_without_noise_it_is_the_true_return_plus_a_constant(scenario, horizon):
    quiet = replace(
        scenario, horizon=horizon, loops=[replace(loop, noise_variance=0) for loop in scenario.loops]
    )
    env, offsets, sizes = make(quiet, reward="advantage"), [], []
    for seed in range(3):
        steps, _ = play(env, any_action(env, seed))
        sizes.append(sum(info["control_cost"] + info["sampling_cost"] for *_, info in steps))
        offsets.append(sum(step[3] for step in steps) + sizes[-1])
    assert np.ptp(offsets) < 1e-7 * max(sizes)


def test_without_room_for_the_end_it_still_ranks(monkeypatch):
    monkeypatch.setattr(_advantage, "_BYTES", 0)
    scenario = Scenario.load("two-loop")
    worse, better = (
        returns(scenario, policy(scenario), 200).mean(axis=1) for policy in (SelfTriggeredMPC, NoiseAware)
    )
    assert better[0] - worse[0] == pytest.approx(better[1] - worse[1], rel=0.1)
