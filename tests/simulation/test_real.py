"""Real plants, against answers computed another way."""

import copy
import pickle
import warnings

import control
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import certify, designers, lower_bound, periodic_cost
from stmpc_gym.policies import BestPeriodic, NoiseAware, Policy, RoundRobin, SelfTriggeredMPC
from stmpc_gym.scenario import PLANTS
from tests.real import draws, loop_cost, real_scenarios, swing
from tests.support import any_action, examples, make, play

seeds = st.integers(0, 10**6)
DOUBLE = {"A": [[1, 0.1], [0, 1]], "B": [0, 0.1], "noise_variance": 0.01}


@pytest.mark.slow
@pytest.mark.checked
@settings(max_examples=examples(54))
@given(real_scenarios(), seeds)
def test_any_combination_of_keys_costs_what_a_plain_simulation_does(scenario, seed):
    env = make(scenario)
    steps, diverged = play(env, any_action(env, seed), seed)
    assume(not diverged)
    noise, sensors, arrives = draws(scenario, seed)
    expected = [
        loop_cost(
            scenario,
            i,
            table,
            seed,
            [s[4]["wait"] for s in steps if s[1]["loop"] == i],
            noise[i],
            sensors[i],
            arrives,
        )
        for i, table in enumerate(env.unwrapped.control.tables)
    ]
    assert -sum(step[3] for step in steps) == pytest.approx(sum(cost for cost, _ in expected), rel=1e-6)
    assert all(step[0] in env.observation_space for step in steps)
    actions = iter(step[2] for step in steps)
    trace = simulate(scenario, lambda _: next(actions), control="mpc", seed=seed)
    assert [flags.sum() for flags in trace.tripped] == [trips for _, trips in expected][: len(trace.tripped)]
    sampling = sum(step[4]["sampling_cost"] for step in steps)
    assert np.sum(trace.control_costs) + sampling == pytest.approx(-sum(step[3] for step in steps))


@pytest.mark.checked
@settings(max_examples=examples(9))
@given(real_scenarios(), seeds)
def test_rollouts_copies_and_saved_files_agree(tmp_path_factory, scenario, seed):
    policy = SelfTriggeredMPC(scenario)
    report = compare(
        scenario,
        {"compiled": policy, "stepped": lambda o: policy.predict(o)[0]},
        control="mpc",
        episodes=2,
        seed=seed,
    )
    np.testing.assert_array_equal(*(result.episode_costs for result in report.results))
    env = gym.make_vec("stmpc/Network-v1", 2, scenario=scenario, reward="advantage")
    env.reset(seed=seed)
    twins = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    first, *others = ([each.step([0, 3]) for _ in range(30)] for each in twins)
    assert all(data_equivalence(first, other, exact=True) for other in others)
    for suffix in ("toml", "json", "yaml"):
        scenario.save(path := tmp_path_factory.getbasetemp() / f"real.{suffix}")
        loaded = Scenario.load(path)
        assert (loaded.to_dict(), loaded == scenario) == (
            scenario.to_dict(),
            not any(x.function for x in loaded.loops),
        )


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
@settings(max_examples=3)
@given(real_scenarios())
def test_every_policy_runs_within_the_mask(scenario):
    names = ["round-robin", "best-periodic", "noise-aware", "lookahead", "adaptive", "reactive", "general"]
    assert not any(result.repaired for result in compare(scenario, names, episodes=3).results)


@pytest.mark.slow
@settings(max_examples=6)
@given(real_scenarios(("delay", "measurement_variance", "loss", "impulse_variance", "gusts"), ["linear"], 23))
@pytest.mark.usefixtures("rough_tuning")
def test_the_exact_periodic_cost_agrees_with_simulation(scenario):
    policy = BestPeriodic(scenario)
    result = compare(scenario, {"periodic": policy}, episodes=10_000)["periodic"]
    assert abs(result.cost - policy.expected_cost) < 2.2 * (result.cost_ci[1] - result.cost)


def test_the_three_filtered_loops_of_demirel_and_aytekin():
    """arXiv:2006.08015. Their actuators predict between samples, so their best schedule is just above our
    bound.
    """
    rows = [
        (
            "[.588131 .897714; .891531 .815837]",
            [0.03589, 0.691758],
            [0.378681, 0.518511],
            "[2.657951 .233083; .233083 2.718606]",
            1.783004,
            [[2.850328, 0.405955], [0.405955, 2.116694]],
            1.751281,
        ),
        (
            "[.239218 .254806; .857626 .949779]",
            [0.561687, 0.178781],
            [0.770252, 0.492381],
            "[2.631253 .650269; .650269 2.49794]",
            1.679411,
            [[2.650786, 0.16806], [0.16806, 2.771445]],
            1.480984,
        ),
        (
            "[.825824 .156392; .734301 .408643]",
            [0.778688, 0.803971],
            [0.786071, 0.592287],
            "[2.664489 .536102; .536102 2.513568]",
            1.501258,
            [[2.037084, 0.664273], [0.664273, 2.777809]],
            1.459409,
        ),
    ]
    loops = [
        Loop(A, B, C=C, Q=Q, R=R, E=np.linalg.cholesky(W), noise_variance=1, measurement_variance=V)
        for A, B, C, Q, R, W, V in rows
    ]
    scenario = Scenario(loops, max_wait=8)
    assert [designer.rate(1) for designer in designers(scenario)] == pytest.approx(
        [136.147, 48.707, 21.384], abs=2e-3
    )
    assert lower_bound(scenario) == pytest.approx(376.219, abs=5e-3)


@pytest.mark.parametrize(
    ("plant", "env_id", "limit"), [("pendulum", "Pendulum-v1", 2), ("cart-pole", "CartPole-v1", 10)]
)
def test_the_library_plants_are_gymnasiums(plant, env_id, limit):
    """Gymnasium takes Euler steps, so it is given a thousand in each slot."""
    start = [0.5, -1] if plant == "pendulum" else [0.1, 0.3, 0.15, -0.8]
    trace = simulate(
        Scenario([Loop(plant=plant, input_limit=limit, initial_state=start)], slot_seconds=0.02, horizon=6)
    )
    theirs = gym.make(env_id).unwrapped
    theirs.reset(seed=0)
    theirs.state, theirs.dt, theirs.tau = np.array(start, dtype=float), 2e-5, 2e-5
    for x, u in zip(trace.states[0], trace.inputs[0], strict=True):
        np.testing.assert_allclose(x, theirs.state, atol=5e-5)
        theirs.force_mag = u[0]
        for _ in range(1000):
            theirs.step(u if plant == "pendulum" else 1)


def test_the_nonlinear_tank_rests_at_its_equilibrium_and_resembles_the_linear_one():
    scenario = Scenario([Loop(plant="quadruple-tank-nonlinear", initial_variance=0)], slot_seconds=1)
    assert np.abs(simulate(scenario).states[0]).max() < 1e-10
    np.testing.assert_allclose(scenario.loops[0].dynamics.point, [12.26, 12.78, 1.63, 1.41, 3, 3], atol=0.01)
    for ours, published in zip(
        PLANTS["quadruple-tank-nonlinear"][:2], PLANTS["quadruple-tank"][:2], strict=True
    ):
        np.testing.assert_allclose(ours, published, rtol=0.06, atol=1e-12)


def shifted(x, u):
    return [x[1], -40 * np.sin(x[0]) - 60 * x[1] + u[0]]


def in_python(x, u):
    return shifted(x, {"u": u, "mixed": "types"}["u"])


@pytest.mark.parametrize("how", ["compiled", "python", "python-control"])
def test_a_users_function_costs_what_solve_ivp_says(how):
    point, keys = ([2.0, 0], [40 * np.sin(2)]), {"initial_state": [0.8, 0], "R": 0.01}
    if how == "python-control":
        system = control.nlsys(lambda t, x, u, _: shifted(x, u), states=2, inputs=1)
        loop = Loop.from_system(system, equilibrium=point, **keys)
    else:
        loop = Loop.from_function(shifted if how == "compiled" else in_python, 2, equilibrium=point, **keys)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        trace = simulate(scenario := Scenario([loop], slot_seconds=0.1, horizon=30))
    assert any("runs in Python" in str(note.message) for note in notes) == (how != "compiled")
    x, total, gains = np.array([0.8, 0]), 0.0, SelfTriggeredMPC(scenario).control.tables[0]
    for decision in trace.decisions:
        u = -gains.at(decision.wait)[0] @ x
        for _ in range(min(decision.wait, 30 - decision.slot)):
            total += x @ x + 0.01 * u @ u
            x = (
                solve_ivp(
                    lambda _, y, u=u: shifted(y, u + point[1]), (0, 0.1), x + point[0], rtol=1e-9, atol=1e-12
                ).y[:, -1]
                - point[0]
            )
    assert trace.control_costs[0].sum() == pytest.approx(total, rel=1e-4)


def raises(x, u):
    if x[0] > 2:
        raise ValueError("too far")
    return np.array([2 * x[0] + u[0]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(Python|raised|invalid value)")
@pytest.mark.parametrize(
    "f", [raises, lambda x, u: [1 - np.sqrt(1 - x[0]) + u[0]], lambda x, u: {0: x + u}[x[0] > 2]]
)
def test_a_function_that_fails_mid_episode_ends_it_as_diverged(f):
    loop = Loop.from_function(f, 1, continuous=False, initial_state=3, trip={"limits": 5, "cost": 1})
    for reward in ("cost", "advantage"):
        env = make(Scenario([loop]), reward=reward)
        env.reset(seed=0)
        observation, cost, terminated, _, info = env.step(0)
        assert terminated and info["diverged"]
        assert np.isfinite(cost) and observation in env.observation_space


def test_a_variable_that_changed_under_a_function_is_caught():
    loops = [Loop.from_function(lambda x, u: rate * x + u, 1) for rate in (1, 2)]  # noqa: B023
    with pytest.raises(InputError, match="no longer gives"):
        make(Scenario(loops, slot_seconds=0.1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Loop(**DOUBLE, C=[0, 1], measurement_variance=1), "not detectable: C does not see"),
        (lambda: Loop(**DOUBLE, C=[1, 0]), "without measurement_variance"),
        (lambda: Loop(**DOUBLE, C=[1, 0, 0], measurement_variance=1), "C has 3 columns"),
        (lambda: Loop(1, 1, measurement_variance=1), "no steady-state Kalman filter"),
        (lambda: Loop(**DOUBLE, delay=499), "the limit is 500"),
        (lambda: Loop(**DOUBLE, delay=1.5), "whole number"),
        (lambda: Loop(**DOUBLE, input_limit=[1, 2]), "one for each of 1 input"),
        (lambda: Loop(**DOUBLE, input_limit=0), "must be above 0"),
        (lambda: Loop(**DOUBLE, trip={"limits": [1, 2, 3], "cost": 1}), "one for each of 2 states"),
        (lambda: Loop(**DOUBLE, trip={"limits": 1}), "needs limits and cost"),
        (lambda: Loop(**DOUBLE, gusts={"to_ruff": 0.1}), 'Did you mean "to_rough"'),
        (lambda: Loop(**DOUBLE, uncertainty={"length": 0.1}), "unknown parameter"),
        (lambda: Loop(**DOUBLE, uncertainty={"gain": 1}), "below 1"),
        (lambda: Loop(plant="pendulum", parameters={"lenght": 1}), 'Did you mean "length"'),
        (lambda: Loop(plant="servo", parameters={"length": 1}), "nonlinear plants"),
        (
            lambda: Loop.from_function(swing, 2, equilibrium=[1, 0]),
            r"no equilibrium: the residual is \[0, 2.52",
        ),
        (lambda: Loop.from_function(swing, 3), r"returns shape \(2,\)"),
        (lambda: Loop.from_function(swing, 1), "fails: IndexError"),
    ],
)
def test_bad_input_is_named_before_anything_runs(build, message):
    with pytest.raises(InputError, match=message):
        Scenario([build()])


def test_gusts_keep_the_mean_and_surprises_tell_the_regime():
    loop = Loop(**DOUBLE, gusts={"to_rough": 0.02, "to_calm": 0.06, "ratio": 30})
    scenario = Scenario([loop], horizon=20_000)
    env, trace = make(scenario), simulate(scenario, lambda _: 1)
    steps, _ = play(env, lambda *_: 1)
    last, mean = env.unwrapped.layout.decode([step[0] for step in steps[1:]]).surprises[:, 0].T
    rough = trace.rough[0].reshape(-1, 2)[:-1]
    assert (rough.mean(), last.mean(), mean.mean()) == pytest.approx((0.25, 1, 1), rel=0.15)
    assert (last[~rough.any(axis=1)].mean(), last[rough.all(axis=1)].mean()) == pytest.approx(
        loop.gusts.levels, rel=0.08
    )
    assert (
        make(Scenario([Loop(**DOUBLE, delay=1, measurement_variance=1)])).unwrapped.layout.surprises.start
        == 3 + 3 + 3 + 1 + 5 + 1
    )


def test_nothing_hidden_reaches_the_observation_between_samples():
    """Other regimes, true lengths and noise look the same until a sample arrives, or a loop trips."""
    env, starts = gym.make("stmpc/Balance-v1"), [[0.01, 0]] * 4 + [[0, 0, 0.01, 0]] * 4
    runs = [play(env, lambda *_: 15, seed, options={"initial_states": starts})[0][:9] for seed in (0, 1)]
    same = [np.array_equal(first[0], second[0]) for first, second in zip(*runs, strict=True)]
    assert same == [True] * 8 + [False]
    seen, heard = [env.unwrapped.layout.decode(run[8][0]) for run in runs], runs[0][8][1]["loop"]
    assert (seen[0].surprises != seen[1].surprises).any(axis=1).tolist() == [
        loop == heard for loop in range(8)
    ]


@pytest.mark.slow
def test_the_hard_tasks_cost_what_they_should_under_a_periodic_schedule():
    gusty, balance = (
        compare(name, "round-robin", episodes=400)["round-robin"] for name in ("gusty", "balance")
    )
    exact = periodic_cost(
        Scenario.load("congested").override(horizon=1000), 8, RoundRobin("congested").offsets
    )
    assert gusty.cost_ci[0] - 0.3 < exact < gusty.cost_ci[1] + 0.3
    assert (balance.cost, balance.trips) == pytest.approx((28.1, 4.6), rel=0.08)
    assert "design model alone" in certify("balance").scope
    assert compare("balance", "mpc", episodes=1).lower_bound is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("neglected", "share"), [((0, 1, 2, 3), 0.15), ((4, 5, 6, 7), 0.15), (range(8), 0.33)]
)
def test_letting_a_loop_trip_never_pays(neglected, share):
    """A loop waits as long as it can, once it has gone this share of the way to its limit."""
    scenario = Scenario.load("balance")
    usual = NoiseAware(scenario, 8, 10)
    limits = np.array([np.resize(loop.trip.limits, 4) for loop in scenario.loops])

    class GivingUp(Policy):
        def choose(self, observations, masks):
            seen = self.layout.decode(observations)
            falling = (np.abs(seen.sample) > share * limits[seen.loop]).any(axis=1)
            longest = 15 - masks[:, ::-1].argmax(axis=1)
            return np.where(
                falling & np.isin(seen.loop, neglected), longest, usual.choose(observations, masks)
            )

    report = compare(scenario, {"giving up": GivingUp(scenario, usual), "usual": usual}, episodes=80)
    assert report["giving up"].trips > report["usual"].trips
    assert report["giving up"].cost > report["usual"].cost


@pytest.mark.parametrize("name", ["gusty", "balance"])
def test_the_advantage_reward_follows_the_true_cost(name):
    mismatches = []
    for action in (3, 15):
        env = gym.make_vec(
            "stmpc/Network-v1", 800, scenario=name, reward="advantage", control="periodic:8", horizon=100
        )
        env.reset(seed=0)
        total, running = np.zeros((2, 800)), np.ones(800, dtype=bool)
        while running.any():
            _, rewards, terminated, _, infos = env.step(np.full(800, action))
            total += running * np.array([rewards, -infos["control_cost"] - infos["sampling_cost"]])
            running &= ~terminated
        mismatches.append(total)
    shaped, true = mismatches[0] - mismatches[1]
    assert true.mean() > 3 * 3 * (shaped - true).std() / np.sqrt(800) > 3 * abs((shaped - true).mean())
