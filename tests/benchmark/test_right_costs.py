"""A policy gets the cost that stepping its environment by hand gives, or it is refused."""

import json
from functools import partial

import gymnasium as gym
import joblib
import numpy as np
import pytest
from gymnasium import wrappers
from pettingzoo.utils import turn_based_aec_to_parallel
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

from stmpc_gym import InputError, pettingzoo
from stmpc_gym.benchmark import WithEnv, compare, simulate
from stmpc_gym.policies import Lookup, NoiseAware, Policy, Reactive, ValueIteration, WaitCosts, evaluator_for
from stmpc_gym.sb3 import make_vec_env
from tests.benchmark.test_own_env import ID, LIMITED, SHORT, row
from tests.support import play

make = partial(gym.make, ID, scenario=SHORT)


def by_hand(choose, env):
    returns = [sum(step[3] for step in play(env, choose, seed)[0]) for seed in range(11, 18)]
    return -np.mean(returns) / SHORT.horizon


def with_last_action():
    """Two wrappers that share one array."""
    last = np.zeros(1)

    class Noting(gym.ActionWrapper):
        def reset(self, **options):
            self.last[:] = 0
            return self.env.reset(**options)

        def action(self, action):
            self.last[:] = action
            return action

    class Showing(gym.ObservationWrapper):
        def observation(self, observation):
            return self.last.copy()

    env = Showing(Noting(make()))
    env.last = env.env.last = last
    return env


def test_what_wrappers_share_stays_shared():
    def cycling(last, info):
        return int(last[0] + 1) % 3

    env = with_last_action()
    env.last[:] = 7
    result = row(WithEnv(cycling, lambda: env))
    assert (env.last[0], env.last is env.env.last, result.flags) == (7, True, ())
    assert result.cost == pytest.approx(by_hand(cycling, env))


class Centring:
    """A running mean that no switch freezes."""

    def __init__(self):
        self.total, self.count = np.zeros(1), 0

    def __call__(self, observation):
        self.total += np.abs(observation).sum()
        self.count += 1
        return self.total / (self.count + 100)


def test_a_wrapper_that_goes_on_adapting_is_refused_and_put_back():
    centring = Centring()
    env = wrappers.TransformObservation(make(), centring, None)
    with pytest.raises(InputError, match="a wrapper went on adapting"):
        row(WithEnv(lambda mean, info: min(int(mean[0]), 4), lambda: env))
    assert centring.count == centring.total == 0


def test_an_agent_that_draws_random_numbers_is_scored_and_flagged():
    generator = np.random.default_rng(0)
    for agent in (lambda seen: generator.integers(5), WithEnv(lambda *_: generator.integers(5), make)):
        assert row(agent).flags == ("not-repeatable",)
    assert row(lambda seen: 1).flags == ()


class Moments:
    mean, var, count = 0.0, 1.0, 5

    def update(self, observation):
        self.mean += 0.1


class OwnNormaliser(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.moments = {"all": Moments()}

    def observation(self, observation):
        self.moments["all"].update(observation)
        return np.full_like(observation, self.moments["all"].mean)


def by_the_mean(vector):
    env = vector([lambda: OwnNormaliser(make())] * 2)
    return WithEnv(lambda means, infos: means[:, 0].clip(0, 4).astype(int), lambda: env)


def test_running_statistics_without_a_switch_are_frozen():
    agent = by_the_mean(gym.vector.SyncVectorEnv)
    assert row(agent).cost == row(lambda seen: 0).cost
    assert agent.make_env().reset()[0][0, 0] == pytest.approx(0.1)


def test_in_a_worker_they_cannot_be_and_are_refused():
    agent = by_the_mean(gym.vector.AsyncVectorEnv)
    with pytest.raises(InputError, match="went on adapting"):
        row(agent)
    agent.make_env().close()


def two_shortest(env):
    mask = env.unwrapped.action_masks()
    return mask & (np.cumsum(mask) <= 2)


def test_an_action_masker_is_scored_through():
    model = MaskablePPO("MlpPolicy", ActionMasker(make(), two_shortest), seed=0)
    env = make()
    cost = by_hand(
        lambda seen, _: model.predict(seen, deterministic=True, action_masks=two_shortest(env))[0], env
    )
    assert row(model).cost == pytest.approx(cost)
    assert row(model).mean_interval < 2.5


@pytest.mark.parametrize(
    "training_env",
    [
        partial(make, max_episode_steps=3),
        lambda: Monitor(wrappers.TimeLimit(make(on_infeasible="raise"), 3), allow_early_resets=False),
        lambda: VecMonitor(make_vec_env(SHORT, 3, max_episode_steps=3)),
        lambda: wrappers.RecordVideo(make(render_mode="rgb_array"), "videos", lambda episode: True),
    ],
)
def test_what_serves_only_the_training_neither_cuts_a_score_short_nor_logs_it(
    training_env, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    model = PPO("MlpPolicy", training_env(), seed=0)
    env = make()
    assert row(model).cost == pytest.approx(
        by_hand(lambda seen, _: model.predict(seen, deterministic=True)[0], env)
    )
    assert not list(tmp_path.glob("videos/*"))


def test_a_closed_environment_is_refused():
    env = SubprocVecEnv([lambda: wrappers.TransformAction(make(), lambda action: 4 - action, None)], "fork")
    model = PPO("MlpPolicy", env, seed=0)
    assert row(model).description == "in its own environment, behind TransformAction"
    env.close()
    for run in (partial(row, model), partial(simulate, SHORT, model)):
        with pytest.raises(InputError, match="SubprocVecEnv is closed"):
            run()


def test_a_model_that_has_lost_its_statistics_is_refused(tmp_path):
    model = PPO("MlpPolicy", VecNormalize(make_vec_env(SHORT, 2)), n_steps=256, n_epochs=1, seed=0).learn(512)
    model.save(path := tmp_path / "model.zip")
    model.get_env().save(statistics := tmp_path / "statistics")
    restored = PPO.load(path, VecNormalize.load(statistics, make_vec_env(SHORT, 2)))
    assert row(restored).cost == row(model).cost
    with pytest.raises(InputError, match="VecNormalize, which is now missing"):
        row(PPO.load(path, make()))
    fresh = VecNormalize(make_vec_env(SHORT, 2))
    for _ in range(2):
        with pytest.raises(InputError, match="too few observations"):
            row(PPO.load(path, fresh))
        fresh.reset()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*runs in this process")
def test_jobs_change_no_models_cost(tmp_path):
    envs = {
        "monitored": VecMonitor(make_vec_env(SHORT, 2)),
        "stacked": VecFrameStack(DummyVecEnv([make]), 2),
        "normalised": VecNormalize(make_vec_env(SHORT, 2)),
        "logging": make(),
    }
    models = {
        name: PPO("MlpPolicy", env, n_steps=8, batch_size=8, tensorboard_log=str(tmp_path)).learn(8)
        for name, env in envs.items()
    }
    with joblib.parallel_config("threading"), pytest.warns(UserWarning, match="runs in this process"):
        spread = compare(SHORT, models, episodes=3, jobs=2)
    assert spread.to_csv() == compare(SHORT, models, episodes=3).to_csv()


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_joblibs_other_backends_work(backend):
    env = gym.make_vec(ID, 200, scenario=SHORT)
    rows = {"own": WithEnv(lambda seen, infos: infos["loop"], lambda: env), "mpc": "mpc"}
    with joblib.parallel_config(backend):
        spread = compare(SHORT, rows, episodes=1300, jobs=2)
    assert spread.to_csv() == compare(SHORT, rows, episodes=1300).to_csv()


class OtherLibrarysWrapper:
    num_envs = 1

    def __init__(self, env):
        self._env, self.step = env, env.step


@pytest.mark.parametrize(
    ("make_env", "message"),
    [
        (lambda: OtherLibrarysWrapper(make()), "neither Gymnasium's interface nor Stable-Baselines3's"),
        (lambda: turn_based_aec_to_parallel(pettingzoo.env(SHORT)), "parallel environment of PettingZoo"),
    ],
)
def test_an_interface_that_cannot_be_scored_is_named(make_env, message):
    with pytest.raises(InputError, match=message):
        row(WithEnv(lambda *_: 0, make_env))


def test_two_vector_environments_keep_their_autoreset_modes():
    first, second = make(), make()
    first.metadata["autoreset_mode"] = "as Gymnasium 1.1 writes it"
    assert "autoreset_mode" not in second.metadata


class Greedy(Policy):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.costs = WaitCosts(self.scenario, self.control)

    def choose(self, observations, masks):
        return np.where(masks, self.costs(observations), np.inf).argmin(axis=1)


def test_a_class_gets_the_gains_of_its_id(cli):
    env_id = "stmpc/Gusty-v2"
    built, instance = compare(env_id, {"class": Greedy, "instance": Greedy(env_id)}, episodes=2).results
    assert (built.control, built.cost) == ("scenario", instance.cost)
    printed = cli("benchmark", env_id, f"--policy={__name__}:Greedy", "--horizon=9", "--format=json")[1]
    assert json.loads(printed)["results"][0]["control"] == "scenario"


def test_a_users_table_is_no_baseline():
    ours = NoiseAware("two-loop")
    report = compare(
        "two-loop", {"table": Lookup("two-loop", ours, ours.scores), "f": lambda _: 1}, episodes=9
    )
    assert [result.vs_best_baseline.against for result in report.results] == ["mpc", "mpc"]


def test_a_subclass_runs_in_threads_only_if_it_says_so():
    def runs_in_threads(policy_class):
        return evaluator_for(policy_class, SHORT).thread_safe

    assert runs_in_threads(Reactive)
    assert not runs_in_threads(type("Changed", (Reactive,), {}))
    assert runs_in_threads(type("Promising", (Reactive,), {"thread_safe": True}))


@pytest.mark.slow
def test_a_policy_that_finds_its_input_with_its_wait_is_asked_once(monkeypatch):
    policy, solved = ValueIteration(LIMITED), []
    twice = type("Twice", (ValueIteration,), {"inputs": lambda *given: ValueIteration.inputs(*given)})(
        LIMITED
    )
    assert simulate(LIMITED, policy).to_csv() == simulate(LIMITED, twice).to_csv()
    best = ValueIteration._best
    monkeypatch.setattr(ValueIteration, "_best", lambda *given: solved.append(1) or best(*given))
    assert len(simulate(LIMITED, policy).decisions) == len(solved)
