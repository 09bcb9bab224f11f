"""A policy gets the cost that stepping its environment by hand gives, or the user is told why it may not."""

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
    assert (env.last[0], env.last is env.env.last, result.assumption) == (7, True, "")
    assert result.cost == pytest.approx(by_hand(cycling, env))


class Centring:
    """A running mean that no switch freezes."""

    def __init__(self):
        self.total, self.count = np.zeros(1), 0

    def __call__(self, observation):
        self.total += np.abs(observation).sum()
        self.count += 1
        return self.total / (self.count + 100)


def test_a_wrapper_that_goes_on_adapting_is_told_and_put_back():
    centring = Centring()
    env = wrappers.TransformObservation(make(), centring, None)
    agent = WithEnv(lambda mean, info: min(int(mean[0]), 4), lambda: env)
    first, second = (compare(SHORT, {"p": agent}, episodes=7) for _ in range(2))
    assert first["p"].cost == second["p"].cost and centring.count == centring.total == 0
    for text in (str(first), first.to_json(), first.to_csv()):
        assert "went on adapting" in " ".join(text.split())


def test_so_is_a_function():
    centring = Centring()
    with pytest.warns(UserWarning, match="went on adapting"):
        evaluator_for(lambda seen: min(int(centring(seen)[0]), 4), SHORT).costs(range(7))
    assert "adapting" not in row(lambda seen: 1, control="mpc").assumption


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


@pytest.mark.parametrize("vector", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_running_statistics_without_a_switch_are_frozen_in_any_process(vector):
    env = vector([lambda: OwnNormaliser(make())] * 2)
    result = row(WithEnv(lambda means, infos: means[:, 0].clip(0, 4).astype(int), lambda: env))
    assert (result.cost, result.assumption) == (row(lambda seen: 0).cost, "")
    assert env.reset()[0][0, 0] == pytest.approx(0.1)
    env.close()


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


def test_a_closed_environment_is_told():
    env = SubprocVecEnv([lambda: wrappers.TransformAction(make(), lambda action: 4 - action, None)], "fork")
    model = PPO("MlpPolicy", env, seed=0)
    assert row(model).assumption == ""
    env.close()
    assert "its environment is closed" in row(model, control="mpc").assumption
    with pytest.warns(UserWarning, match="its environment is closed"):
        simulate(SHORT, model, control="mpc")


def test_a_model_that_has_lost_its_statistics_is_told(tmp_path):
    model = PPO("MlpPolicy", VecNormalize(make_vec_env(SHORT, 2)), n_steps=256, n_epochs=1, seed=0).learn(512)
    model.save(path := tmp_path / "model.zip")
    assert row(model).assumption == ""
    assert "no environment to ask" in row(model.policy, control="mpc").assumption
    assert "VecNormalize that it was trained behind" in row(PPO.load(path, make())).assumption
    fresh = VecNormalize(make_vec_env(SHORT, 2))
    for seen in ("no observation", "far fewer observations"):
        with pytest.warns(UserWarning, match=seen):
            assert seen in row(PPO.load(path, fresh)).assumption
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
    assert (built.control, built.cost) == ("periodic:5", instance.cost)
    printed = cli("benchmark", env_id, f"--policy={__name__}:Greedy", "--horizon=9", "--format=json")[1]
    assert json.loads(printed)["results"][0]["control"] == "periodic:5"


def test_a_users_table_is_no_baseline():
    ours = NoiseAware("two-loop")
    report = compare(
        "two-loop", {"table": Lookup("two-loop", ours, ours.scores), "f": lambda _: 1}, episodes=9
    )
    assert [result.vs_best_baseline.against for result in report.results] == ["mpc", "mpc"]


def test_any_new_code_loses_the_promise_to_be_thread_safe():
    code = {"levels": lambda self, observations: None}
    assert type("Renamed", (Reactive,), {"description": "mine"}).thread_safe
    assert not type("Changed", (Reactive,), code).thread_safe
    assert not type("Mixed", (type("Mixin", (), code), Reactive), {}).thread_safe
    assert type("Promising", (Reactive,), code | {"thread_safe": True}).thread_safe
    patched = Reactive(SHORT.override(horizon=200))
    assert evaluator_for(patched, patched.scenario).thread_safe
    patched.levels = lambda observations: None
    assert not evaluator_for(patched, patched.scenario).thread_safe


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
