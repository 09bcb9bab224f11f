import numpy as np
import pytest
from hypothesis import given

from stmpc_gym import InputError, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import control_law
from stmpc_gym.policies import Random, SelfTriggeredMPC
from tests.support import make, scenarios


def test_the_papers_noise_free_examples():
    assert [decision.wait for decision in simulate("paper-single").decisions[:5]] == [1, 2, 5, 5, 5]
    decisions = simulate("paper-two-loop").decisions
    assert [(d.wait, d.feasible) for d in decisions[:2]] == [(1, (1, 2, 3, 4, 5)), (2, (2, 3, 4, 5))]
    assert {(d.loop, d.wait) for d in decisions[-4:]} == {(0, 5), (1, 5)}


@pytest.mark.parametrize(
    ("alpha", "max_wait", "loop", "interval"),
    [(0, 5, 0, 1.82), (0, 5, 1, 2.22), (0, 15, 1, 3.68), (0.05, 15, 1, 3.58)],
)
def test_the_papers_mean_intervals(alpha, max_wait, loop, interval):
    scenario = Scenario.load("two-loop").override(alpha=alpha, max_wait=max_wait, horizon=10_000)
    assert compare(scenario, "mpc", episodes=100)["mpc"].loops[loop].mean_interval == pytest.approx(
        interval, rel=0.01
    )


@given(scenarios(lossy=False))
def test_it_takes_the_feasible_wait_of_least_value(scenario):
    trace, tables = simulate(scenario), control_law(scenario).tables
    for decision in trace.decisions:
        table, x = tables[decision.loop], trace.states[decision.loop][decision.slot]
        values = dict(
            zip(table.waits, scenario.loops[decision.loop].alpha / table.waits + table.P @ x @ x, strict=True)
        )
        assert values[decision.wait] == pytest.approx(
            min(values[wait] for wait in decision.feasible), rel=1e-5
        )


def test_predict_takes_one_observation_or_a_batch():
    env, policy = make("two-loop"), SelfTriggeredMPC("two-loop")
    batch = np.array([env.reset(seed=seed)[0] for seed in range(20)])
    actions, state = policy.predict(batch)
    assert (actions.tolist(), state) == ([policy.predict(observation)[0] for observation in batch], None)
    assert policy.predict(batch[0])[0] in env.action_space
    assert policy.predict(batch[0], action_masks=[0, 0, 0, 1, 0])[0] == 3
    for bad, message in (
        (batch[:, 1:], "another scenario"),
        (batch * np.nan, "NaN"),
        (env.reset(), "reset returns"),
    ):
        with pytest.raises(InputError, match=message):
            policy.predict(bad)


def test_random_is_uniform_over_the_feasible_waits():
    env = make("two-loop")
    env.reset(seed=0)
    actions, _ = Random("two-loop").predict(np.tile(env.step(1)[0], (8000, 1)))
    np.testing.assert_allclose(np.bincount(actions) / 8000, [0.25, 0, 0.25, 0.25, 0.25], atol=0.02)
