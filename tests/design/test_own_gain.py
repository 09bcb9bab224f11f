"""A loop that keeps its own controller."""

import json
from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import certify, control_law, designers, lower_bound, tight_bound
from stmpc_gym.learning import train
from stmpc_gym.policies import NAMES, BestPeriodic
from tests.support import any_action, make, play, random_loop

seeds = st.integers(0, 10**6)
CART = {"A": [[0, 1], [0, 0]], "B": [0, 1], "continuous": True, "noise_variance": 0.01, "R": 0.01}


def network(*others, **keys):
    return Scenario(
        [Loop(**CART, name="cart", K=[60, 15]), *others], slot_seconds=0.05, **{"max_wait": 8} | keys
    )


def with_own_gain(seed, **keys):
    """A random loop under a gain that is good, but is not ours."""
    loop = random_loop(np.random.default_rng(seed), **keys)
    try:
        K = control.dlqr(loop.A, loop.B, np.eye(loop.states), 20 * np.eye(loop.inputs))[0]
        return Scenario([replace(loop, K=K)], max_wait=5, horizon=40)
    except InputError:
        assume(False)


@given(seeds)
def test_its_costs_solve_a_lyapunov_equation(seed):
    scenario = with_own_gain(seed)
    (loop,), (designer,) = scenario.loops, designers(scenario)
    for period, rate in designer.rates.items():
        path, cost, W, noise = np.eye(loop.states), period * loop.K.T @ loop.R @ loop.K, 0 * loop.W, 0
        for _ in range(period):
            cost, noise = cost + path.T @ loop.Q @ path, noise + np.trace(loop.Q @ W)
            path, W = loop.A @ path - loop.B @ loop.K, loop.A @ W @ loop.A.T + loop.W
        P = np.linalg.solve(np.eye(path.size) - np.kron(path.T, path.T), cost.ravel()).reshape(path.shape)
        np.testing.assert_allclose(designer.riccati(period), P, rtol=1e-6, atol=1e-9)
        assert rate == pytest.approx((loop.alpha / period + noise + np.trace(P @ W)) / period)
        assert rate >= max(designer.free.rate(period), lower_bound(scenario)) * (1 - 1e-9)
    assert (control_law(scenario).tables[0].L == loop.K).all()


@pytest.mark.slow
@settings(max_examples=9)
@given(seeds)
def test_the_exact_cost_and_the_advantage_agree_with_simulation(seed):
    scenario = with_own_gain(seed, loss=0.2 * (seed % 2), delay=seed % 3 // 2)
    policy = BestPeriodic(scenario)
    result = compare(scenario, {"p": policy}, episodes=10_000)["p"]
    assert abs(result.cost - policy.expected_cost) < 2.2 * (result.cost_ci[1] - result.cost)
    quiet = replace(scenario, loops=(replace(scenario.loops[0], noise_variance=0),))
    env, gaps = make(quiet, reward="advantage"), []
    for actions in (1, 2):
        steps, _ = play(env, any_action(env, actions), seed)
        gaps.append(sum(reward + info["control_cost"] + info["sampling_cost"] for *_, reward, info in steps))
    assert gaps[0] == pytest.approx(gaps[1], rel=1e-6)


@given(seeds)
def test_the_shield_keeps_any_agent_stable_under_it(seed):
    scenario = replace(network(), loops=(replace(network().loops[0], noise_variance=0),), horizon=400)
    env = make(scenario, shield=True)
    steps, diverged = play(env, any_action(env, seed), seed)
    assert not diverged and np.abs(env.unwrapped.true_states()[0]).max() < 1e-3
    assert len(steps) > 50 and simulate(scenario, lambda _: 3).diverged


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
def test_every_baseline_and_train_keep_it_and_fit_the_others_around_it(tmp_path):
    scenario = network(Loop(plant="servo", noise_variance=0.01, count=3), max_wait=9)
    assert scenario.periods == (2, 8, 8, 8)
    names = [name for name in NAMES if name not in ("learned", "value-iteration", "round-robin")]
    for policy in (*names, *train(scenario, tmp_path, steps=4096)):
        trace = simulate(scenario, policy)
        slots = [decision.slot for decision in trace.decisions if decision.loop == 0]
        rounding = 1e-4 if "constrained" in str(policy) else 1e-9  # it reads the state from the observation
        wanted = trace.states[0][slots] @ [-60, -15]
        np.testing.assert_allclose(trace.inputs[0][slots, 0], wanted, atol=rounding)
    assert not any(
        result.diverged for result in compare(scenario, episodes=20).results if result.policy != "random"
    )
    assert tight_bound(scenario) < designers(scenario)[0].rate(1) + 3 * designers(scenario)[1].rate(6)


def test_design_says_how_rarely_it_may_be_sampled_and_what_ours_would_save(cli):
    network().save("cart.toml")
    assert Scenario.load("cart.toml") == network()
    for control_name in ("mpc", "best-periodic"):
        text = " ".join(cli("design", "cart.toml", "--control", control_name)[1].split())
        assert "at least every 2 slots: from period 3 on it fails" in text and "% less" in text
    assert json.loads(cli("design", "cart.toml", "--format", "json")[1])["loops"][0]["L"] == [[[60, 15]]] * 8
    marginal = Scenario([Loop(**CART, K=[100, 20])], slot_seconds=0.05)  # at period 2, an eigenvalue is -1
    assert "from period 2 on it fails" in certify(marginal).loops[0].own_gain
    assert certify(network()).loops[0].refused_periods[3] == "its own gain K is unstable"


def test_it_comes_from_a_file_and_may_ignore_the_delay(tmp_path):
    savemat(tmp_path / "rig.mat", {"A": 1, "B": 1, "gain": 0.3})
    scenario = Scenario([Loop.from_file(tmp_path / "rig.mat", {"K": "gain"}, delay=1)])
    assert control_law(scenario).tables[0].L[0].tolist() == [[0.3, 0]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Loop(**CART, K=[1, 2, 3]), "K is 1 x 3, but must be 1 x 2"),
        (lambda: Scenario([Loop(**CART, K=[-100, -20])], slot_seconds=0.05), "sign of u = -K x"),
        (lambda: network(period=4), "own gain K is unstable"),
        (
            lambda: Scenario([Loop(**CART, K=[60, 15], count=3)], slot_seconds=0.05).require_booking(),
            "need a sample often",
        ),
        (lambda: Loop(**CART, input_limit={"low": 1}), "at most 0"),
        (lambda: Loop(**CART, input_limit={"low": 0, "high": 0}), "no room"),
        (lambda: Loop(**CART, angles=[2]), "counted from 0"),
        (lambda: Loop(**CART, initial_range=1, initial_variance=1), "Keep one"),
    ],
)
def test_bad_keys_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
