import math
from itertools import groupby

import numpy as np
import pytest
from scipy import stats

from stmpc_gym import GilbertElliott, Loop, Scenario
from stmpc_gym._kernel import random as _random
from stmpc_gym.benchmark import simulate
from tests.support import make, play, world


def noise(seed=0, horizon=5000, states=200, **keys):
    """Draws of w, as the states of a plant without dynamics."""
    loop = Loop(np.zeros((states, states)), np.zeros(states), **{"noise_variance": 1} | keys)
    return simulate(Scenario([loop], max_wait=1, horizon=horizon), seed=seed).states[0][1:]


def test_the_ziggurats_layers_have_equal_areas():
    areas = _random._EDGES[1:-1] * np.diff(_random._HEIGHTS)[1:]
    np.testing.assert_allclose(areas, _random._EDGES[0] * _random._HEIGHTS[1], rtol=1e-8)


@pytest.mark.slow
def test_noise_is_standard_normal_and_independent():
    draws, other = noise().ravel(), noise(seed=1).ravel()
    assert stats.kstest(draws, "norm").pvalue > 0.001
    for edge in (3, 4.1):
        expected = 2 * stats.norm.sf(edge) * len(draws)
        assert abs((abs(draws) > edge).sum() - expected) < 4 * math.sqrt(expected)
    for partner in (np.roll(draws, 1), np.roll(draws, 200), other):
        assert abs(np.corrcoef(draws, partner)[0, 1]) < 4 / math.sqrt(len(draws))


def test_loops_have_their_own_noise():
    (first, second), _ = world(Scenario([Loop(1, 1, noise_variance=1, count=2)], horizon=5000), 0)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.05


@pytest.mark.slow
def test_impulses_have_their_rate_and_variance():
    draws = noise(horizon=20_000, states=2, noise_variance=0, impulse_probability=0.1, impulse_variance=4)
    struck = draws.any(axis=1)
    assert (struck.mean(), draws[struck].var()) == pytest.approx((0.1, 4), rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "rate", "burst"),
    [
        (0.3, 0.3, 1 / 0.7),
        (GilbertElliott(0.05, 0.2), 0.2, 5),
        (GilbertElliott(0.1, 0.3, 0.1, 0.7), 0.25, None),
    ],
)
def test_losses_follow_the_chain(loss, rate, burst):
    env = make(scenario := Scenario([Loop(0.5, 1, loss=loss)], max_wait=1, horizon=80_000))
    steps, _ = play(env, lambda *_: 0)
    lost = env.unwrapped.layout.decode([step[0] for step in steps]).ages[:, 0] > 0
    assert np.mean(lost) == pytest.approx(rate, rel=0.05)
    assert scenario.loops[0].link.rate == pytest.approx(rate)
    if burst:
        assert np.mean([len(list(run)) for is_lost, run in groupby(lost) if is_lost]) == pytest.approx(
            burst, rel=0.05
        )


def test_all_policies_meet_the_same_losses():
    _, arrives = world(Scenario.load("lossy"), 3)
    for policy in ("mpc", "round-robin", "random"):
        decisions = simulate("lossy", policy, seed=3).decisions
        assert all(d.received == arrives[d.loop, d.slot] for d in decisions)
        assert not all(d.received for d in decisions)
