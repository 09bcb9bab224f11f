"""Lost commands: in the exact cost, the verdicts, the reward and the reports.

The kernel and the runtimes meet them with all other keys, through `tests.real.KEYS`.
"""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from stmpc_gym import GilbertElliott, InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import _periodic_cost, mean_square_stable, periodic_cost
from stmpc_gym.policies import BestPeriodic, Periodic, SelfTriggeredMPC, evaluator_for
from stmpc_gym.runtime import NetworkManager
from tests.support import random_loop

LOSSY = Scenario([Loop(1.1, 1, noise_variance=1, command_loss=0.3, count=2)], max_wait=6, horizon=40)


def cart_pole(horizon=200, **keys):
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, -4.5277, -16.8835, 0], [0, 47.0088, 55.3557, 0]]
    keys |= {"Q": [0.25, 4, 0, 0], "R": 0.003, "noise_variance": [0, 0, 1e-4, 1e-3], "initial_variance": 0}
    loop = Loop(A, [0, 0, 3.7778, -12.3862], continuous=True, **keys)
    return Scenario([loop], max_wait=40, slot_seconds=0.01, horizon=horizon)


@pytest.mark.parametrize(
    ("chance", "longest", "costs"),
    [(0.01, 31, (0.004091, 0.004148)), (0.05, 17, (0.004610, 0.004989)), (0.1, 11, (0.006048, 0.007331))],
)
def test_a_cart_pole_has_the_stable_periods_and_the_costs_of_its_second_moments(chance, longest, costs):
    for loss, cost in zip((0, chance), costs, strict=True):
        scenario = cart_pole(10**7, loss=loss, command_loss=chance)
        assert [mean_square_stable(scenario, period) for period in (longest, longest + 1)] == [
            (True,),
            (False,),
        ]
        assert periodic_cost(scenario, 8, 8) == pytest.approx(cost, rel=5e-4)


def test_a_large_plant_gets_the_same_growth(monkeypatch):
    (loop,) = cart_pole(command_loss=0.1).loops
    written_out = _periodic_cost.moment_growth(loop, 12)
    monkeypatch.setattr(_periodic_cost, "_SMALL", 0)
    assert _periodic_cost.moment_growth(loop, 12) == pytest.approx(written_out)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"loss": GilbertElliott(0.2, 0.4, 0.05, 0.9), "first_slot": 2},
        {"loss": {"by_slot": [0, 0.5, 0.2]}, "delay": 2},
        {"measurement_variance": 0.1, "loss": 0.2, "first_slot": 3},
    ],
)
def test_the_exact_cost_is_the_mean_of_the_episodes(keys):
    generator = np.random.default_rng(5)
    loops = [random_loop(generator, 1.05, command_loss=0.3, **keys) for _ in range(2)]
    policy = Periodic(scenario := Scenario(loops, max_wait=4, channels=2, horizon=20), [2, 3], [1, 3])
    costs = evaluator_for(policy, scenario).costs(range(20_000))
    error = costs.std() / np.sqrt(len(costs))
    sound = replace(scenario, loops=[replace(loop, command_loss=0) for loop in scenario.loops])
    assert abs(costs.mean() - policy.expected_cost) < 4 * error
    assert abs(costs.mean() - periodic_cost(sound, [2, 3], [1, 3])) > 4 * error


def test_the_best_schedule_samples_more_often():
    loops = [Loop(1.2, 1, noise_variance=1, alpha=100, command_loss=chance) for chance in (0, 0.2)]
    periods = [BestPeriodic(Scenario([loop], max_wait=6, horizon=40)).periods for loop in loops]
    assert periods[1] < periods[0]


@pytest.mark.parametrize("keys", [{}, {"input_limit": 1.5, "delay": 1}])
def test_without_noise_the_advantages_sum_to_the_cost_less_a_constant(keys):
    loop = Loop([[1.05, 0.3], [0, 0.9]], [0, 1], initial_state=[2, 1], alpha=1, command_loss=0.4, **keys)
    scenario = Scenario([replace(loop, count=2)], max_wait=4, horizon=30)
    env, generator, rests = (
        gym.make("stmpc/Network-v1", scenario=scenario, reward="advantage"),
        np.random.default_rng(0),
        [],
    )
    for seed in range(4):
        env.reset(seed=seed)
        rest, ended = 0.0, False
        while not ended:
            _, reward, ended, _, info = env.step(int(generator.integers(4)))
            rest += reward + info["control_cost"] + info["sampling_cost"]
        rests.append(rest)
    assert rests == pytest.approx([rests[0]] * 4)


def test_reports_traces_and_files_show_lost_commands():
    report = compare(LOSSY, ["mpc", "best-periodic", "periodic:6"], episodes=5)
    assert ["ignores-command-loss" in result.flags for result in report.results] == [True, False, False]
    assert "Ignores command_loss" in str(report) and "unstable" in report["periodic:6"].flags
    trace = simulate(LOSSY, "periodic:2")
    lost = np.flatnonzero(trace.command_lost[0])
    assert len(lost) and (trace.inputs[0][lost] == trace.inputs[0][lost - 1]).all()
    assert "command_lost" in trace.to_csv() and "command_lost" in json.dumps(trace.to_dict())
    assert "lost command" in [text.get_text() for text in trace.plot().legends[0].texts]
    assert Scenario.load(LOSSY.to_dict()) == LOSSY


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="loses everything"):
        Loop(1, 1, command_loss=1)
    with pytest.raises(InputError, match="got no command in the last step"):
        NetworkManager(SelfTriggeredMPC(LOSSY)).unacknowledged(0)
