"""An agent is scored through its own wrappers, and its environment is left as it was."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.vector import AutoresetMode
from pettingzoo.utils import BaseWrapper
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecNormalize

from stmpc_gym import InputError, Loop, Scenario, pettingzoo
from stmpc_gym.benchmark import WithEnv, compare, simulate, suite
from stmpc_gym.policies import NoiseAware, Policy, SelfTriggeredMPC
from stmpc_gym.runtime import NetworkManager
from stmpc_gym.sb3 import make_vec_env
from stmpc_gym.simulation import features_for
from tests.support import play

ID = "stmpc/Network-v2"
SHORT = Scenario.load("two-loop").override(horizon=20)
LIMITED = Scenario(
    [Loop(a, 1, noise_variance=0.3, input_limit=2, loss=0.2, alpha=1) for a in (1.05, 0.9)], horizon=20
)
BASELINE = NoiseAware(LIMITED, 3, 0.1)
MODES = ["wait", "hybrid", "box"]


def row(policy, scenario=SHORT, **options):
    return compare(scenario, {"p": policy}, **{"episodes": 7, "seed": 11} | options)["p"]


def decide(seen, mode):
    """The baseline's actions in this mode, from observations that were doubled and negated."""
    observations = np.atleast_2d(seen) / -2
    waits = BASELINE.predict(observations)[0]
    inputs = BASELINE.inputs(observations, waits).clip(-2, 2)
    if np.ndim(seen) == 1:
        waits, inputs = waits[0], inputs[0]
    if mode == "box":
        return np.concatenate([(2 * np.asarray(waits)[..., None] + 1) / 5 - 1, inputs / 2], axis=-1)
    return (waits, inputs) if mode == "hybrid" else waits


def options_of(mode):
    return {"scenario": LIMITED, "action": mode} | ({"control": BASELINE} if mode == "wait" else {})


def single(mode):
    env = wrappers.TransformObservation(gym.make(ID, **options_of(mode)), lambda seen: -2 * seen, None)
    return wrappers.TransformReward(env, lambda reward: 0.0)


def vector(kind, reset, mode):
    own = {"autoreset_mode": reset}
    own = own if kind == "vector_entry_point" else {"vector_kwargs": own}
    env = gym.make_vec(ID, 3, kind, **own, **options_of(mode))

    class Doubled(gym.vector.VectorWrapper):
        def reset(self, **options):
            seen, infos = self.env.reset(**options)
            return -2 * seen, infos

        def step(self, actions):
            seen, rewards, *others = self.env.step(actions)
            return -2 * seen, 0 * rewards, *others

    return Doubled(env)


class VecDoubled(VecEnvWrapper):
    def reset(self):
        return -2 * self.venv.reset()

    def step_wait(self):
        seen, *others = self.venv.step_wait()
        return -2 * seen, *others


class TurnsDoubled(BaseWrapper):
    def observe(self, agent):
        return -2 * super().observe(agent)["observation"]


ENVIRONMENTS = {
    "single": single,
    **{
        f"{kind} {reset.value}": partial(vector, kind, reset)
        for kind in ("vector_entry_point", "sync")
        for reset in AutoresetMode
    },
    "async": partial(vector, "async", AutoresetMode.NEXT_STEP),
    "native VecEnv": lambda mode: VecDoubled(make_vec_env(n_envs=3, **options_of(mode))),
    "DummyVecEnv": lambda mode: DummyVecEnv([partial(single, mode)] * 3),
    "SubprocVecEnv": lambda mode: SubprocVecEnv([partial(single, mode)] * 2, "fork"),
    "PettingZoo": lambda mode: TurnsDoubled(pettingzoo.env(observation="raw", **options_of(mode))),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", ENVIRONMENTS)
def test_a_baseline_behind_wrappers_that_undo_each_other_gets_its_own_costs(kind, mode):
    def policy(seen, info):
        action = decide(seen, mode)
        return list(zip(*action, strict=True)) if mode == "hybrid" and "VecEnv" in kind else action

    own, usual = row(WithEnv(policy, partial(ENVIRONMENTS[kind], mode)), LIMITED), row(BASELINE, LIMITED)
    # Inputs that a policy works out rest on the observation's float32.
    np.testing.assert_allclose(own.episode_costs, usual.episode_costs, rtol=0 if mode == "wait" else 1e-5)
    assert own.control == ("periodic:3" if mode == "wait" else "own inputs")
    assert own.mean_interval == usual.mean_interval and "not-repeatable" not in own.flags


@pytest.mark.parametrize("kind", ["single", "sync SameStep", "vector_entry_point NextStep", "native VecEnv"])
def test_it_goes_wherever_a_policy_goes(kind):
    agent = WithEnv(lambda seen, info: decide(seen, "wait"), partial(ENVIRONMENTS[kind], "wait"))
    assert simulate(LIMITED, agent, seed=4).to_csv() == simulate(LIMITED, BASELINE, seed=4).to_csv()
    assert row([agent, agent], LIMITED).training_seeds.costs == (row(BASELINE, LIMITED).cost,) * 2


AGENT = WithEnv(SelfTriggeredMPC("two-loop"), partial(gym.make_vec, "stmpc/TwoLoop-v1", 50, shield=True))


@pytest.mark.slow
def test_also_into_the_suite_the_command_line_and_workers(cli):
    cost = compare("stmpc/TwoLoop-v1", "mpc", episodes=300)["mpc"].cost
    assert compare("two-loop", {"a": AGENT}, episodes=300, jobs=2)["a"].cost == cost
    status, output, _ = cli("benchmark", f"--policy={__name__}:AGENT", "--episodes=300", "--format=csv")
    assert (status, f",mpc,True,{cost}," in output) == (0, True)
    scores = suite({"own": AGENT, "mpc": "mpc"}, ids=["two-loop"], episodes=9)
    assert scores["own"].score == scores["mpc"].score
    with pytest.raises(InputError, match="only in its own environment"):
        NetworkManager(AGENT, scenario="two-loop")


class Counting:
    """Its memory is its state, and it waits as long as that says, within the mask."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False, action_masks=None):
        assert deterministic and (state is None) == bool(np.all(episode_start))
        count = 0 if state is None else state
        return (action_masks * (1 + (np.arange(5) == count % 5))).argmax(axis=-1), count + 1


@pytest.mark.parametrize(
    "make",
    [
        partial(gym.make, ID, scenario=SHORT),
        partial(gym.make_vec, ID, 3, scenario=SHORT),
        partial(gym.make_vec, ID, 3, "sync", scenario=SHORT),
        partial(make_vec_env, SHORT, 3),
    ],
)
def test_a_model_gets_its_masks_and_its_state(make):
    np.testing.assert_array_equal(row(WithEnv(Counting(), make)).episode_costs, row(Counting()).episode_costs)


@pytest.mark.parametrize("reset", AutoresetMode)
def test_the_infos_stay_right_while_other_episodes_end(reset):
    def policy(_, infos):
        return infos["action_mask"].argmax(axis=1) * (infos["time"] % 2)

    make = partial(gym.make_vec, ID, 7, scenario=LIMITED, autoreset_mode=reset)
    alone = WithEnv(
        lambda _, info: info["action_mask"].argmax() * (info["time"] % 2),
        partial(gym.make, ID, scenario=LIMITED),
    )
    assert row(WithEnv(policy, make), LIMITED).cost == row(alone, LIMITED).cost


def test_each_of_pettingzoos_agents_has_its_own_policy_and_view():
    sizes = set()

    def waiting(wait, seen, info):
        sizes.add(len(seen["observation"]))
        return wait - 1

    policies = {"integrator": partial(waiting, 4), "double-integrator": partial(waiting, 2)}
    make, layout = partial(pettingzoo.env, SHORT), SelfTriggeredMPC(SHORT).layout
    assert row(WithEnv(policies, make)).cost == row(lambda seen: (3, 1)[layout.decode(seen).loop]).cost
    assert sizes == {make().observation_space("integrator")["observation"].shape[0]}
    with pytest.raises(InputError, match="exactly the agents"):
        row(WithEnv({"integrator": policies["integrator"]}, make))


def trained(env, rounds=30):
    """Its statistics have seen something, and it is in the middle of an episode."""
    env.reset(seed=5) if isinstance(env, gym.Env | gym.vector.VectorEnv) else env.reset()
    for _ in range(rounds):
        env.step(np.ones(2, dtype=int) if hasattr(env, "num_envs") else 1)
    return env


def normalised():
    return wrappers.NormalizeReward(
        wrappers.NormalizeObservation(wrappers.Autoreset(gym.make(ID, scenario=SHORT)))
    )


@pytest.mark.parametrize(
    ("make", "statistics"),
    [
        (normalised, lambda env: env.get_wrapper_attr("obs_rms")),
        (
            lambda: wrappers.vector.NormalizeObservation(gym.make_vec(ID, 2, scenario=SHORT)),
            lambda env: env.obs_rms,
        ),
        (lambda: VecNormalize(make_vec_env(SHORT, 2, seed=5), clip_obs=1e9), lambda env: env.obs_rms),
        (lambda: gym.vector.AsyncVectorEnv([normalised] * 2), lambda env: env.get_attr("obs_rms")[0]),
    ],
)
def test_statistics_are_frozen_and_the_environment_goes_on_as_if_nothing_had_happened(make, statistics):
    env, twin = trained(make()), trained(make())
    if isinstance(env, gym.vector.AsyncVectorEnv):
        for each in (env, twin):
            each.set_attr("obs_rms", [statistics(each)] * 2)
    before, table = copy.deepcopy(statistics(env)), NoiseAware(SHORT)

    def policy(seen, info):
        raw = seen * np.sqrt(before.var + 1e-8) + before.mean
        return table.predict(np.where(np.abs(raw - 1) < 1e-4, 1, raw))[0]

    assert row(WithEnv(policy, lambda: env)).cost == pytest.approx(row(table).cost)
    action = np.zeros(2, dtype=int) if hasattr(env, "num_envs") else 0
    np.testing.assert_array_equal(env.step(action)[0], twin.step(action)[0])
    assert statistics(env).count == statistics(twin).count > before.count


def test_a_monitors_log_is_left_alone_and_fresh_statistics_are_refused(tmp_path):
    env = Monitor(gym.make(ID, scenario=SHORT), str(tmp_path / "log"))
    row(WithEnv(lambda *_: 0, lambda: env))
    assert (env.get_episode_rewards(), len((tmp_path / "log.monitor.csv").read_text().splitlines())) == (
        [],
        2,
    )
    with pytest.raises(InputError, match="too few observations"):
        row(WithEnv(lambda *_: 0, normalised))


class Reseeding(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed + 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (partial(gym.make, ID, scenario=SHORT, horizon=21), "horizon is 21, not 20"),
        (partial(gym.make, ID, scenario=SHORT, alpha=7), 'alpha of loop "integrator" differs'),
        (partial(gym.make, "stmpc/Congested-v1"), "number of loops"),
        (partial(gym.make, ID, scenario=SHORT, max_episode_steps=3), "did not run from its start to its end"),
        (lambda: Reseeding(gym.make(ID, scenario=SHORT)), "changes the seed"),
        (partial(gym.make, "CartPole-v1"), "none of this package's"),
        (lambda: None, "none of this package's"),
    ],
)
def test_an_environment_that_gives_other_episodes_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        row(WithEnv(lambda *_: 0, make))


class Logging(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


def by_hand(model, env, episodes=7):
    def choose(seen, _):
        return model.predict(seen, deterministic=True)[0]

    return (
        np.mean([-sum(step[3] for step in play(env, choose, 11 + k)[0]) for k in range(episodes)])
        / env.unwrapped.scenario.horizon
    )


@pytest.mark.parametrize(
    ("mode", "wrap"),
    [
        ("wait", lambda env: wrappers.TransformAction(env, lambda action: 4 - action, None)),
        ("wait", lambda env: wrappers.TransformObservation(env, lambda seen: seen.clip(0, 0.3), None)),
        ("wait", Logging),
        (
            "hybrid",
            lambda env: wrappers.TransformAction(
                env, lambda a: (int(a[0] > 0), 50 * a[1:]), gym.spaces.Box(-1, 1, (2,))
            ),
        ),
    ],
)
def test_a_model_is_scored_through_wrappers_that_we_do_not_know(mode, wrap):
    model = PPO("MlpPolicy", wrap(gym.make(ID, **options_of(mode))), seed=0)
    for horizon in (20, 31):
        expected = by_hand(model, wrap(gym.make(ID, horizon=horizon, **options_of(mode))))
        assert row(model, LIMITED.override(horizon=horizon)).cost == pytest.approx(expected, rel=1e-6)
    assert model.get_env().get_attr("scenario")[0].horizon == LIMITED.horizon


def test_only_a_model_without_wrappers_of_the_users_is_run_in_batches():
    assert row(MaskablePPO("MlpPolicy", gym.make(ID, scenario=SHORT), seed=0)).description == ""
    model = PPO("MlpPolicy", Logging(gym.make(ID, scenario=SHORT)))
    assert row(model).description == "in its own environment, behind Logging"
    with pytest.raises(InputError, match="only in its own environment, behind Logging"):
        NetworkManager(model, scenario=SHORT)


@pytest.mark.parametrize("hook", ["env", "get_env"])
def test_another_librarys_policy_behind_a_normaliser_is_sent_to_with_env(hook):
    env = trained(wrappers.vector.NormalizeObservation(gym.make_vec(ID, 2, scenario=SHORT)))
    model = type(
        "Torch", (), {"predict": lambda self, seen: None, hook: env if hook == "env" else lambda self: env}
    )()
    with pytest.raises(InputError, match=r"NormalizeObservation(.|\n)*WithEnv\(model, lambda: env\)"):
        row(model)


def test_a_subclass_that_asks_for_features_gets_them():
    class Featured(Policy):
        observation = "features"

        def choose(self, observations, masks):
            return np.where(masks, observations[:, :5], np.inf).argmin(axis=1)

    features, layout = features_for(SHORT, Featured(SHORT).control, "wait"), Featured(SHORT).layout

    def plain(seen):
        return np.where(layout.decode(seen).mask, features(seen)[0, :5], np.inf).argmin()

    assert row(Featured).cost == row(plain).cost
    for name in ("feature", "local"):
        for base in (Featured, Counting):
            wrong = type("Wrong", (base,), {"observation": name})
            with pytest.raises(InputError, match="unknown observation"):
                row(wrong if base is Featured else wrong())


@pytest.mark.parametrize("algorithm", [MaskablePPO, PPO])
def test_keyword_arguments_that_are_passed_on_hold_the_masks_where_those_are_taken(algorithm):
    model = algorithm("MlpPolicy", gym.make(ID, scenario=SHORT), seed=1)
    torch.nn.init.zeros_(model.policy.action_net.weight)
    model.policy.action_net.bias.data[:] = torch.tensor([0, 0, 1, 2, 0])
    forwarding = type(
        "Forwarding", (), {"predict": lambda self, seen, **others: model.predict(seen, **others)}
    )()
    assert (row(forwarding).cost, row(forwarding).repaired) == (row(model).cost, row(model).repaired)
    assert (row(model).repaired == 0) == (algorithm is MaskablePPO)


def test_inputs_are_not_taken_for_a_state_nor_given_the_wrong_features():
    def model(predict, **attributes):
        return type("Own", (), {"predict": lambda self, seen: predict(len(seen)), **attributes})()

    def bare(rows):
        return np.zeros(rows, dtype=int), np.zeros((rows, 1))

    with pytest.raises(InputError, match="could be the inputs, or a recurrent state"):
        row(model(bare), LIMITED)
    with pytest.raises(InputError, match=r"\(\(waits, inputs\), state\)"):
        row(model(bare, action="hybrid"), LIMITED)
    assert row(model(lambda rows: (bare(rows), None), action="hybrid"), LIMITED).control == "own inputs"
    with pytest.raises(InputError, match='attribute action to "box"'):
        row(model(lambda rows: np.zeros((rows, 2)), observation="features"), LIMITED)
    assert (
        row(model(lambda rows: np.zeros((rows, 2)), observation="features", action="box"), LIMITED).cost > 0
    )
