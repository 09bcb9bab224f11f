import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import NormalizeReward, RecordEpisodeStatistics

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.envs import NetworkVectorEnv
from tests.support import IDS

DIVERGING = Scenario([Loop(1.3, 1, noise_variance=1, state_limit=6, max_wait=4), Loop(1, 1, waits=[1, 2])])
CASES = [(env_id, {}) for env_id in IDS] + [
    ("stmpc/Lossy-v1", {"reward": "advantage", "shield": True}),
    ("stmpc/Network-v1", {"scenario": DIVERGING}),
    ("stmpc/Network-v1", {"scenario": DIVERGING, "max_episode_steps": 5}),
    ("stmpc/Balance-v1", {"observation": "features", "reward": "advantage"}),
]


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("env_id", "options"), CASES)
def test_it_equals_a_sync_vector_env(env_id, options, mode):
    options = {"horizon": 6, **options}
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, **options)
    sync = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **options)
    assert isinstance(native, NetworkVectorEnv)
    assert (native.observation_space, native.action_space) == (sync.observation_space, sync.action_space)
    pairs, ends = [(native.reset(seed=5), sync.reset(seed=5))], 0
    native.action_space.seed(0)
    for actions in (native.action_space.sample() for _ in range(260)):
        pairs.append((native.step(actions), sync.step(actions)))
        ended = pairs[-1][0][2] | pairs[-1][0][3]
        ends += ended.sum()
        if mode is AutoresetMode.DISABLED and ended.any():
            pairs.append(tuple(env.reset(options={"reset_mask": ended}) for env in (native, sync)))
        np.testing.assert_array_equal(native.action_masks(), sync.call("action_masks"))
        if ends >= 9:
            break
    assert ends >= 6
    for ours, theirs in pairs:  # compared only now, so an array that a later step overwrote would show
        assert data_equivalence(ours[:-1], theirs[:-1], exact=True)
        assert_same_infos(ours[-1], theirs[-1])


def assert_same_infos(ours, theirs):
    assert ours.keys() >= theirs.keys()
    for key in (key for key in ours if not key.startswith("_")):
        present = ours[f"_{key}"]
        np.testing.assert_array_equal(present, theirs.get(f"_{key}", False))
        if key == "final_info":
            assert_same_infos(ours[key], theirs[key])
        elif present.any():
            assert data_equivalence(list(ours[key][present]), list(theirs[key][present]), exact=True)


def test_a_large_batch_gives_the_episodes_of_single_environments():
    large, small = (gym.make_vec("stmpc/Balance-v1", count) for count in (1024, 4))
    large.reset(seed=0), small.reset(seed=1020)
    for action in range(16):
        ours, theirs = large.step(np.full(1024, action)), small.step(np.full(4, action))
        assert data_equivalence([part[-4:] for part in ours[:4]], list(theirs[:4]), exact=True)


def test_gymnasiums_wrappers_work():
    env = NormalizeReward(RecordEpisodeStatistics(gym.make_vec("stmpc/TwoLoop-v1", 4, horizon=10)))
    env.reset(seed=0)
    cost, infos = np.zeros(4), {}
    while "episode" not in infos:
        _, rewards, _, _, infos = env.step(np.ones(4, dtype=int))
        cost += infos["control_cost"] + infos["sampling_cost"]
    np.testing.assert_allclose(infos["episode"]["r"], -cost)
    assert np.isfinite(rewards).all()


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ([0, 1], "shape"),
        ([[0], [1], [2]], "shape"),
        ([0.0, 1.0, 2.0], "must be integers"),
        ([True, False, True], "must be integers"),
        ([0, 5, 1], "action 5 is outside"),
        ([0, -1, 1], "action -1 is outside"),
        ([1, 0, 1], "environment 1: .* masked"),
    ],
)
def test_bad_actions_raise_and_change_nothing(actions, message):
    env, twin = (gym.make_vec("stmpc/TwoLoop-v1", 3, on_infeasible="raise") for _ in range(2))
    for each in (env, twin):
        each.reset(seed=0)
        each.step([0, 0, 0])
    with pytest.raises(InputError, match=message):
        env.step(actions)
    assert data_equivalence(env.step([2, 2, 2]), twin.step(np.full(3, 2, dtype=np.uint8)), exact=True)


def test_stepping_needs_a_reset():
    env = gym.make_vec("stmpc/Integrator-v1", 2, horizon=1, autoreset_mode="Disabled")
    with pytest.raises(ResetNeeded):
        env.step([0, 0])
    env.reset()
    env.step([0, 0])
    with pytest.raises(ResetNeeded, match="reset_mask"):
        env.step([0, 0])


@pytest.mark.parametrize(
    "env_id", ["stmpc/Lossy-v2", "stmpc/Balance-v2", "stmpc/Tracking-v1", "stmpc/Polling-v2"]
)
def test_a_batch_that_is_spread_over_threads_steps_as_a_whole_one_does(env_id, monkeypatch):
    from stmpc_gym._kernel import batch
    from stmpc_gym._support import threads

    def run(cores):
        monkeypatch.setattr(threads, "free_cores", lambda: cores)
        env = gym.make_vec(env_id, 11, horizon=12)
        env.action_space.seed(0)
        return [env.reset(seed=0), *(env.step(env.action_space.sample()) for _ in range(40))]

    parts, usual = [], threads.side_by_side
    monkeypatch.setattr(batch, "_LEAST_WORK", 1)
    monkeypatch.setattr(threads, "side_by_side", lambda calls: parts.append(len(calls)) or usual(calls))
    np.testing.assert_equal(run(3), run(1))
    assert set(parts) == {1, 3}
