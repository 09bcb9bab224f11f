import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.design import control_law
from tests.support import FRAGILE, IDS, any_action, make, play


@pytest.mark.slow
@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_passes_without_a_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*-v1 is out of date")
        check_env(gym.make(env_id).unwrapped)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("render_mode", [None, "ansi"])
def test_a_copy_continues_identically(duplicate, render_mode):
    env = make("lossy", horizon=40, render_mode=render_mode)
    env.reset(seed=1)
    for action in range(10):
        env.step(action)
    twin = duplicate(env)
    for action in np.random.default_rng(0).integers(10, size=100):
        step = env.step(action)
        assert data_equivalence(step, twin.step(action), exact=True)
        assert render_mode is None or env.render() == twin.render()
        if step[2]:
            assert data_equivalence(env.reset(), twin.reset(), exact=True)


def test_seeds_decide_the_episodes():
    first, second = make("two-loop"), make("two-loop")
    assert not np.array_equal(first.reset()[0], second.reset()[0])
    starts = [[env.reset(seed=seed)[0].tobytes() for seed in (4, None, 5, 4)] for env in (first, second)]
    assert starts[0] == starts[1]
    assert (len(set(starts[0])), starts[0][0]) == (3, starts[0][3])


def test_initial_states_leave_the_noise_alone():
    env = make(Scenario([Loop(0, 0, noise_variance=1)]))
    samples = []
    for options in (None, {"initial_states": [[1.5]]}):
        samples.append([env.reset(seed=0, options=options)[0][1], env.step(0)[0][1]])
    assert samples[1] == [1.5, samples[0][1]]


def test_step_needs_a_running_episode():
    env = make("two-loop", horizon=3).unwrapped
    with pytest.raises(ResetNeeded, match="before reset"):
        env.step(0)
    play(env, lambda *_: 0)
    with pytest.raises(ResetNeeded, match="after the episode ended"):
        env.step(0)


@pytest.mark.parametrize("action", [-1, 5, 1.0, "1", None, np.array([1, 2]), 2**70])
def test_an_action_outside_the_space_raises(action):
    env = make("two-loop").unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError, match="outside the action space"):
        env.step(action)


def test_a_masked_action_can_raise_and_nothing_is_lost():
    env = make("two-loop", on_infeasible="raise")
    env.reset(seed=0)
    env.step(2)
    assert env.unwrapped.action_masks().tolist() == [True, True, False, True, True]
    with pytest.raises(InputError, match='"double-integrator" cannot wait 3'):
        env.step(2)
    assert env.step(3)[4]["wait"] == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizn": 3}, 'Did you mean "horizon"'),
        ({"reward": "advantge"}, 'Did you mean "advantage"'),
        ({"control": 3}, "ControlLaw"),
        ({"control": control_law("integrator")}, "1 table for 2 loops"),
        ({"control": control_law("two-loop"), "max_wait": 6}, "does not fit"),
        ({"max_wait": 1}, "more loops than the network can carry"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        make("two-loop", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial_states": [1]}, "one state for each of the 2 loops"),
        ({"initial_states": [1, [1]]}, "double-integrator.*2 states"),
        ({"initial_states": [np.nan, [1, 1]]}, "NaN"),
        ({"initial_state": [1, [1, 1]]}, 'Did you mean "initial_states"'),
    ],
)
def test_bad_reset_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        make("two-loop").reset(options=options)


@pytest.mark.parametrize("reward", ["cost", "advantage"])
def test_diverging_ends_the_episode_finitely_and_never_pays(reward):
    env = make(Scenario([Loop(**FRAGILE, state_limit=50, initial_state=[1, 1])], horizon=400), reward=reward)
    steps, diverged = play(env, lambda *_: 3)
    assert diverged
    assert all(observation in env.observation_space for observation, *_ in steps)
    assert -np.inf < steps[-1][3] < -(400 - steps[-1][4]["time"]) * 2 * 50**2


def test_returned_arrays_are_never_overwritten():
    env = make("two-loop", horizon=20)
    kept = []

    def keep(observation, info):
        kept.extend((array, array.copy()) for array in (observation, info["action_mask"]))
        return choose()

    choose = any_action(env, 0)
    play(env, keep)
    assert all(np.array_equal(*pair) for pair in kept)
