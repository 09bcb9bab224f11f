"""Polling on networks that no table of a fixed size would serve."""

import gymnasium as gym
import numpy as np
import pytest

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.design import designers
from stmpc_gym.polling import OptimalPolling
from stmpc_gym.polling._indices import error_weight, whittle

CROWD = Scenario([Loop(1.5, 1, noise_variance=1), Loop(0.9, 1, noise_variance=1, count=39)], horizon=100)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
def test_a_network_that_cannot_book_is_polled():
    report = compare(CROWD, ["polled", "polled:predict"], episodes=4)
    # The slow loops would cost 5.3 each without any control.
    assert all(result.cost < 39 * 5.3 + 10 and result.vs_mpc is None for result in report.results)
    assert "polled" in report.details() and "polled" in report.to_csv() + report.to_json()
    env = gym.make("stmpc/Polling-v2", scenario="factory", channels=1, actuator="predict")
    assert env.reset(seed=0)[0] in env.observation_space


@pytest.mark.parametrize(
    "book",
    [
        lambda: compare(CROWD),
        lambda: compare(CROWD, "mpc"),
        lambda: gym.make("stmpc/Network-v2", scenario=CROWD),
    ],
)
def test_booking_on_it_is_refused_with_advice_that_the_plants_allow(book):
    with pytest.raises(InputError, match='give the slow loops longer waits of their own, which "loop-0"'):
        book()


@pytest.mark.parametrize("noise", [1e-6, 1e-5])
def test_a_slow_unstable_loop_is_not_starved(noise):
    loops = [Loop(1.2, 1, noise_variance=1), Loop(1.002, 1, noise_variance=noise)]
    (result,) = compare(Scenario(loops, horizon=20_000), "polled:predict", episodes=8).results
    assert result.cost == pytest.approx(1.96, rel=0.01)


def test_the_optimum_tells_apart_as_many_ages_as_it_needs_or_refuses():
    loops = [Loop(1.2, 1, noise_variance=1), Loop(1.002, 1, noise_variance=1e-6)]
    with pytest.raises(InputError, match="polled:predict"):
        OptimalPolling(Scenario(loops))


@pytest.mark.parametrize("chance", [1 / 50, 0.3, 1])
def test_the_index_of_a_random_walk_is_the_closed_form_of_whittles(chance):
    (designer,) = designers(Scenario([Loop(1, 1, noise_variance=1, loss=1 - chance)]))
    index, ages = whittle(designer, 200), np.arange(200)
    expected = error_weight(designer).item() * chance * ages * (ages + (2 - chance) / chance) / 2
    np.testing.assert_allclose(index.chances[0, 0] * index.by_age, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "is_stable"),
    [({"loss": 0.68}, False), ({"loss": 0.6}, True), ({"loss": 0.5, "command_loss": 0.4}, False)],
)
def test_a_loop_that_no_rule_can_hold_is_flagged(keys, is_stable):
    scenario = Scenario([Loop(-1.25, 1, noise_variance=1, **keys)])
    assert ("unstable" not in compare(scenario, "polled:predict", episodes=4).results[0].flags) == is_stable
