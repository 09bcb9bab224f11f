"""The scenario's gains: who has them, and that no policy is stepped under others by mistake."""

from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym._catalog.ids import TASKS
from stmpc_gym.benchmark import compare
from stmpc_gym.design import terminal_periods
from stmpc_gym.policies import BestPeriodic, Lookahead, NoiseAware, by_name, learned
from stmpc_gym.sb3 import make_vec_env
from tests.policies.test_strong import NETWORKS
from tests.support import play

ID = "stmpc/TwoLoop-v2"


def stepped_cost(env, policy):
    steps, _ = play(env, lambda observation, _: policy.predict(observation)[0])
    return -sum(step[3] for step in steps) / env.unwrapped.scenario.horizon


def row_cost(scenario, policy):
    return pytest.approx(compare(scenario, {"p": policy}, episodes=1)["p"].cost)


@pytest.mark.parametrize("name", ["noise-aware", "lookahead", "whittle", "general"])
@pytest.mark.parametrize(
    ("env_id", "options"),
    [(ID, {}), (ID, {"max_wait": 30}), (ID, {"control": "periodic:2"}), ("stmpc/TwoLoop-v1", {})],
)
@pytest.mark.usefixtures("rough_tuning")
def test_a_scheduler_that_is_built_from_an_environment_costs_its_row(name, env_id, options):
    env = gym.make(env_id, horizon=30, **options)
    policy = by_name(env.unwrapped.scenario, name)
    assert policy.control.has_gains_of(env.unwrapped.control)
    assert stepped_cost(env, policy) == row_cost(env.unwrapped.scenario, policy)


def test_so_does_polled():
    env = gym.make("stmpc/Polling-v2", scenario="congested")
    assert stepped_cost(env, by_name("congested", "polled")) == row_cost("congested", "polled")
    with pytest.raises(InputError, match="other gains"):
        stepped_cost(gym.make("stmpc/Polling-v1", scenario="congested"), by_name("congested", "polled"))


def test_a_controller_of_its_own_is_refused_until_its_gains_are_named():
    policy = BestPeriodic("two-loop")
    with pytest.raises(InputError, match=r"gym\.make\(\.\.\., control=policy\)"):
        stepped_cost(gym.make(ID), policy)
    assert stepped_cost(gym.make(ID, control=policy), policy) == row_cost("two-loop", policy)
    assert stepped_cost(gym.make(ID, control="mpc"), policy) != row_cost("two-loop", policy)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_also_in_a_vector_environment(mode):
    env = gym.make_vec(ID, 2, mode)
    observations, _ = env.reset(seed=0)
    with pytest.raises(InputError, match="other gains"):
        env.step(BestPeriodic("two-loop").predict(observations)[0])


@pytest.mark.filterwarnings("ignore:Evaluation environment")
@pytest.mark.parametrize(
    "make", [partial(make_vec_env, ID, 2), partial(DummyVecEnv, [partial(gym.make, ID)])]
)
def test_and_under_evaluate_policy(make):
    with pytest.raises(InputError, match="other gains"):
        evaluate_policy(BestPeriodic("two-loop"), make(), 2)
    assert evaluate_policy(NoiseAware("two-loop"), make(), 2)[0] < 0


def test_an_action_remembers_its_gains_in_a_worker():
    class Telling(gym.Wrapper):
        def step(self, action):
            with pytest.raises(InputError, match="other gains"):
                self.env.step(action)
            return self.env.step(int(action))

    env = SubprocVecEnv([lambda: Telling(gym.make(ID))], "fork")
    assert env.step(BestPeriodic("two-loop").predict(env.reset())[0])[1] < 0
    env.close()


@pytest.mark.parametrize("name", [task.scenario for task in TASKS.values() if task.action == "wait"])
def test_a_task_states_the_gains_of_its_agent(name):
    assert terminal_periods(name) == learned(name).control.periods


def test_other_waits_channels_or_alpha_choose_them_anew():
    scenario = Scenario.load("congested")
    assert terminal_periods(scenario.override(horizon=7)) == terminal_periods(scenario)
    for change in ({"max_wait": 9}, {"channels": 3}, {"alpha": 50}):
        other = scenario.override(**change)
        unstated = replace(other, loops=[replace(loop, terminal_period=None) for loop in other.loops])
        assert terminal_periods(other) == terminal_periods(unstated) != terminal_periods(scenario)


def test_loops_without_noise_get_gains_for_their_transient():
    scenario = Scenario([Loop(1.05, 1, initial_state=10, count=2)], max_wait=30, horizon=60)
    assert max(terminal_periods(scenario)) <= 3


@pytest.mark.parametrize("seed", [227, 257])
def test_few_loops_get_gains_for_waits_that_fit_together(seed):
    planned, periodic = compare(
        NETWORKS["restless"](seed), ["lookahead", "best-periodic"], episodes=50
    ).results
    assert planned.cost < 1.05 * periodic.cost


GUSTS = {"to_rough": 0.01, "to_calm": 0.05, "ratio": 30}
CONFINED = [  # the reservation rule gives some loop hardly any other wait than its reservation period
    [
        Loop(-1.05, 1, noise_variance=1, gusts=GUSTS, waits=[2, 3, 5, 7]),
        Loop(-0.95, 1, noise_variance=30, Q=50, R=0.01, waits=[2, 4, 8]),
    ],
    [Loop(-1.15, 1, noise_variance=1, waits=[3, 4, 7]), Loop(1, 1, noise_variance=9, waits=[4], count=3)],
    [Loop(-1.1, 1, noise_variance=1, waits=[1, 2, 3, 4]), Loop(1, 1, noise_variance=1, waits=[6], count=3)],
]


@pytest.mark.parametrize("loops", CONFINED)
def test_the_gains_are_stable_at_the_waits_that_the_network_gives(loops):
    scenario = Scenario(loops, horizon=300)
    rows = {"mpc": "mpc", "table": NoiseAware(scenario, price=0), "plans": Lookahead(scenario)}
    mpc, *schedulers = compare(scenario, rows, episodes=20).results
    assert np.max([result.cost for result in schedulers]) < 1.02 * mpc.cost
