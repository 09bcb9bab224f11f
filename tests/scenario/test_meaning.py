"""A scenario means the same in other units, after saving, and in a file of an earlier format."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from tests.real import real_scenarios, swing

POLICIES = [
    *("mpc", "best-periodic", "noise-aware", "lookahead", "reactive", "whittle", "lyapunov", "constrained"),
    *("polled", "polled:predict", "event-triggered", "event-triggered:predict"),
]


def network(state_unit=1.0, input_unit=1.0, cost_unit=1.0, second=1.0):
    """Three loops that meet their limits. The first state, the input, the cost and time have these units."""
    generator = np.random.default_rng(1)
    x = np.array([state_unit, 1.0])
    loops = []
    for A, B in zip(generator.normal(size=(3, 2, 2)), generator.normal(size=(3, 2, 1)), strict=True):
        A -= np.linalg.eigvals(A).real.max() * np.eye(2)
        loop = Loop(
            A=second * A * x / x[:, None],
            B=second * B * input_unit / x[:, None],
            continuous=True,
            Q=x**2 / cost_unit,
            R=0.1 * input_unit**2 / cost_unit,
            E=np.diag(1 / x),
            noise_variance=0.003,
            alpha=0.1 / cost_unit,
            initial_variance=0.3 / x**2,
            input_limit=0.7 / input_unit,
            trip={"limits": 4 / x, "cost": 100 / cost_unit},
            loss=0.1,
        )
        loops.append(loop)
    return Scenario(loops, slot_seconds=0.1 / second, max_wait=5, horizon=40)


def costs(scenario, policies=POLICIES):
    return np.array([result.cost for result in compare(scenario, policies, episodes=6).results])


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
def test_no_policy_depends_on_the_units():
    usual = pytest.approx(costs(network()), rel=0.01)  # rounding can turn a close call between two waits
    assert costs(network(state_unit=1e5, input_unit=1e-6)) == usual
    assert costs(network(state_unit=1e-4, cost_unit=1e-10, second=3600)) * 1e-10 == usual


@settings(max_examples=7)
@given(real_scenarios(horizon=15))
def test_saving_and_loading_changes_no_episode(tmp_path_factory, scenario):
    scenario.save(path := tmp_path_factory.mktemp("saved") / "network.toml")
    functions = {"swing": swing} if scenario.uses("function") else None
    assert simulate(Scenario.load(path, functions=functions)).to_csv() == simulate(scenario).to_csv()


@pytest.mark.parametrize("continuous", [True, False])
def test_a_saved_function_is_never_taken_for_its_linearisation(continuous):
    def cubic(x, u):
        return x + x**3 + u

    loop = Loop.from_function(cubic, 1, continuous=continuous, initial_state=3)
    saved = Scenario([loop], slot_seconds=0.1).to_dict()
    with pytest.raises(InputError, match="which a file cannot hold"):
        simulate(saved)
    assert simulate(Scenario.load(saved, functions={"cubic": cubic})).diverged
    with pytest.raises(InputError, match="does not have the linearisation"):
        Scenario.load(saved, functions={"cubic": lambda x, u: u - x})
    del saved["loops"][0]["function"]
    assert not simulate(saved).diverged


@pytest.mark.parametrize("spelt", [str.lower, str.title])
def test_a_file_of_format_4_keeps_its_defaults(spelt):
    loops = [{"A": 1, "B": 1, spelt("loss"): 1, spelt("impulse_variance"): 2}, {"plant": "pendulum"}]
    old = Scenario.load({"format_version": 4, "slot_seconds": 0.1, "waits": [2, 4], "loops": loops})
    bare, pendulum = old.loops
    assert (bare.A, bare.link.rate, pendulum.initial_variance, old.first_slots) == (1, 1, 1, (0, 0))
    assert Scenario.load(old.to_dict()) == old
    five = {"loops": [{"A": 1, "B": 1, "count": 5}]}
    assert [Scenario.load(keys | five).waits[-1] for keys in ({"format_version": 4}, {})] == [5, 10]


@pytest.mark.parametrize(("A", "count", "longest"), [(1, 4, 5), (1, 6, 12), (1, 40, 80), (2, 10, 13)])
def test_the_default_waits_leave_slots_free_as_far_as_the_plants_allow(A, count, longest):
    assert Scenario([Loop(A, 1, count=count)]).waits == tuple(range(1, longest + 1))


@pytest.mark.parametrize("plant", ["pendulum", "cart-pole"])
def test_a_nonlinear_plant_starts_near_its_equilibrium(plant):
    assert costs(Scenario([Loop(plant=plant)], slot_seconds=0.02), ["mpc"]) < 1


def test_a_nonlinear_plant_changes_by_its_parameters_and_never_by_its_matrices():
    written = Loop(plant="cart-pole", parameters={"pole_mass": 0.2})
    expected = Loop(plant="cart-pole", parameters={"pole_mass": 0.2, "length": 1})
    for loop in (written, Scenario([written], slot_seconds=0.02).loops[0]):
        longer = replace(loop, parameters={"length": 1})
        assert Scenario([longer], slot_seconds=0.02) == Scenario([expected], slot_seconds=0.02)
        with pytest.raises(InputError, match="would not change the plant"):
            replace(loop, B=-loop.B)
        assert np.array_equal(replace(loop, B=-loop.B, dynamics=None, function=None).B, -loop.B)


@pytest.mark.parametrize("gusts", [None, {"to_rough": 0.5, "to_calm": 0.5, "ratio": 2}])
def test_each_disturbance_has_its_own_impulse_variance(gusts):
    keys = {"noise_variance": 0.01, "impulse_probability": 0.5, "impulse_variance": [0, 8], "gusts": gusts}
    loop = Loop(np.zeros((2, 2)), [1, 1], **keys)
    states = simulate(Scenario([loop], horizon=8000)).states[0][1:]
    np.testing.assert_allclose([states.var(axis=0), loop.W.diagonal()], [[0.01, 4.01]] * 2, rtol=0.1)
