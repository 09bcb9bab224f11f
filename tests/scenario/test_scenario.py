import dataclasses
import itertools
import pickle

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from stmpc_gym import GilbertElliott, InputError, Loop, Scenario
from stmpc_gym.design import control_law
from stmpc_gym.scenario import PLANTS
from tests.support import ALIASED, fits, make, wait_sets

DOUBLE = {"A": [[1, 0], [1, 1]], "B": [1, 0.5]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"B": [1, 2, 3]}, "B has 3 rows, but A is 2 x 2"),
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "A is 2 x 3, but must be square"),
        ({"A": [[1, 2], [3]]}, "A has 2 numbers in row 1, but 1 in row 2"),
        ({"A": [[1, np.nan], [0, 1]]}, "A holds NaN"),
        ({"A": np.eye(2) * 1j}, "A holds complex"),
        ({"A": np.eye(501)}, "the limit is 500"),
        ({"B": None}, "B is missing"),
        ({"E": [[1, 1]]}, "E has 1 row"),
        ({"Q": [[1, 1], [0, 1]]}, "Q is not symmetric"),
        ({"Q": [1, -1]}, "Q must be positive semidefinite"),
        ({"Q": [1, 1, 1]}, "Q is a flat list of 3 numbers"),
        ({"R": 0}, "R must be positive definite"),
        ({"alpha": -1}, "alpha is -1"),
        ({"alpha": True}, "alpha is True"),
        ({"noise_variance": np.inf}, "noise_variance is inf"),
        ({"loss": 1.5}, "loss is 1.5"),
        ({"initial_state": [1]}, "initial_state is a flat list of 1 number"),
        ({"initial_state": [1, 1], "initial_variance": 1}, "both initial_state and initial_variance"),
        ({"impulse_probability": 0.1}, "only one of impulse_probability"),
        ({"waits": [0, 1]}, "an entry of waits is 0"),
        ({"waits": [1.5]}, "whole number"),
        ({"waits": [2, 2]}, "names a wait twice"),
        ({"period": 7}, "period is 7, which is not among its waits"),
        ({"continuous": True}, "needs slot_seconds"),
        ({"plant": "servo"}, "Leave out A, B"),
        ({"A": None, "B": None, "plant": "sevro"}, 'Did you mean "servo"'),
        ({"A": [[2, 0], [0, 0.5]], "B": [0, 1]}, "cannot be stabilised: B does not reach .* eigenvalue 2"),
        ({"A": [[2, 0], [0, 2]], "B": [1, 1]}, "cannot be stabilised"),
        ({**ALIASED, "period": 4}, "cannot be stabilised at period 4"),
    ],
)
def test_a_bad_loop_is_named_with_field_and_cause(keys, message):
    with pytest.raises(InputError, match=f'^loop "rig": .*{message}'):
        Scenario([Loop(name="rig", **DOUBLE | keys)])


@pytest.mark.parametrize(
    ("loops", "keys", "message"),
    [
        ([], {}, "at least one Loop"),
        ([Loop(1, 1, count=6)], {"max_wait": 5}, "more loops than the network can carry.* at least 6"),
        ([Loop(1, 1, period=2), Loop(1, 1, period=3)], {}, "no conflict-free start"),
        ([Loop(1, 1, count=6000)] * 2, {}, "the limit is 10,000"),
        ([Loop(np.eye(200) / 2, np.ones(200), count=50)], {"max_wait": 256}, "the tables would take"),
        ([Loop(1, 1)], {"max_wait": 10**9}, "limit of 8,192"),
        ([Loop(1, 1)], {"horizon": 0}, "horizon is 0"),
        ([Loop(1, 1)], {"waits": [1], "max_wait": 2}, "both waits and max_wait"),
        ([Loop(1, 1)], {"normalize": True}, "Give the loop a noise_variance"),
    ],
)
def test_a_bad_network_is_refused(loops, keys, message):
    with pytest.raises(InputError, match=message):
        Scenario(loops, **keys).require_booking()


def test_scenarios_are_frozen_values():
    scenario = Scenario.load("two-loop")
    with pytest.raises(dataclasses.FrozenInstanceError):
        scenario.horizon = 3
    with pytest.raises(ValueError, match="read-only"):
        scenario.loops[0].A[0, 0] = 3
    assert len({scenario, pickle.loads(pickle.dumps(scenario)), dataclasses.replace(scenario)}) == 1
    assert scenario != scenario.override(alpha=2)


def test_overrides_reach_every_loop():
    scenario = Scenario([Loop(1, 1, waits=[2, 4]), Loop(1, 1)], max_wait=4).override(
        alpha=3, horizon=7, max_wait=9
    )
    assert [loop.alpha for loop in scenario.loops] == [3, 3]
    assert (scenario.horizon, scenario.periods, scenario.wait_sets) == (7, (9, 9), (tuple(range(1, 10)),) * 2)


@pytest.mark.parametrize(
    ("plant", "period"),
    [
        (ALIASED, 3),
        ({"A": [[0, -1], [1, 0]], "B": [0, 1]}, 3),  # i^4 = 1
        ({"A": [[1.1, 0], [0, -1.1]], "B": np.eye(2)}, 4),  # two inputs tell the modes apart
        ({"A": [[0.9, 0], [0, -0.9]], "B": [1, 1]}, 4),  # stabilisable is enough
        ({"A": [[1.2, 0], [0, 0.5]], "B": [1, 0]}, 4),
    ],
)
def test_the_period_is_the_longest_stabilisable_wait(plant, period):
    assert Scenario([Loop(**plant)], max_wait=4).periods == (period,)


def test_loops_fall_back_to_a_common_period():
    assert Scenario([Loop(1, 1, max_wait=4), Loop(1, 1, max_wait=8)]).periods == (4, 8)
    assert Scenario([Loop(1, 1, max_wait=4), Loop(1, 1, max_wait=5)]).periods == (4, 4)


@given(
    st.lists(st.tuples(st.sampled_from([2, 3, 4, 6]), wait_sets), min_size=2, max_size=4), st.integers(1, 2)
)
def test_a_network_is_refused_exactly_when_it_has_no_start(loops, channels):
    loops = [Loop(0.5, 1, period=period, waits=sorted({period, *waits})) for period, waits in loops]
    starts = itertools.product(*([(wait, loop.period) for wait in loop.waits] for loop in loops))
    if any(fits(start, channels) for start in starts):
        scenario = Scenario(loops, channels=channels, same_start=True)
        assert fits(list(zip(scenario.first_waits, scenario.periods, strict=True)), channels)
    else:
        scenario = Scenario(loops, channels=channels)
        assert not scenario.can_book or any(scenario.first_slots)


def test_copies_get_distinct_names():
    scenario = Scenario([Loop(1, 1, name="a", count=2), Loop(1, 1, name="a-1"), Loop(1, 1)])
    assert [loop.name for loop in scenario.loops] == ["a-2", "a-3", "a-1", "loop-2"]


@pytest.mark.parametrize("name", PLANTS)
def test_library_plants_are_discretised_and_normalised(name):
    (loop,) = Scenario([Loop(plant=name, noise_variance=0.1)], slot_seconds=0.05, normalize=True).loops
    A, B, source = PLANTS[name]
    held = control.c2d(control.ss(A, B, np.eye(len(A)), 0), 0.05)
    np.testing.assert_allclose(np.hstack([loop.A, loop.B]), np.hstack([held.A, held.B]), atol=1e-12)
    assert np.trace(control.dlqr(loop.A, loop.B, loop.Q, loop.R)[1] @ loop.W) == pytest.approx(1)
    assert source


def test_library_plants_have_their_known_poles_and_zeros():
    poles = np.sort(np.linalg.eigvals(PLANTS["batch-reactor"].A))
    np.testing.assert_allclose(poles, [-8.666, -5.057, 0.0635, 1.991], atol=1e-3)
    for name, unstable_zeros in (("quadruple-tank", 0), ("quadruple-tank-nmp", 1)):
        assert (control.ss(*PLANTS[name][:2], np.eye(2, 4), 0).zeros().real > 0).sum() == unstable_zeros


def test_systems_of_both_libraries_give_the_same_loop():
    matrices = (*PLANTS["servo"][:2], np.eye(2), np.zeros((2, 1)))
    (expected,) = Scenario([Loop(plant="servo")], slot_seconds=0.1).loops
    for system in (
        control.ss(*matrices),
        control.c2d(control.ss(*matrices), 0.1),
        signal.StateSpace(*matrices),
        signal.StateSpace(*matrices).to_discrete(0.1),
    ):
        (loop,) = Scenario([Loop.from_system(system)], slot_seconds=0.1).loops
        np.testing.assert_allclose(
            np.hstack([loop.A, loop.B]), np.hstack([expected.A, expected.B]), atol=1e-12
        )


@pytest.mark.parametrize("system", [control.tf([1], [1, 1, 0]), signal.lti([1], [1, 1, 0])])
def test_transfer_functions_are_realised(system):
    loop = Loop.from_system(system)
    assert loop.continuous
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(loop.A)), [-1, 0], atol=1e-12)


def test_bad_systems_are_refused():
    with pytest.raises(InputError, match=r"sample time is 0\.1 s, but a slot lasts 0\.05 s"):
        Scenario([Loop.from_system(control.ss(1, 1, 1, 0, 0.1))], slot_seconds=0.05)
    with pytest.raises(InputError, match="dt is None"):
        Loop.from_system(control.ss(1, 1, 1, 0, None))
    for improper in (control.tf([1, 0, 0], [1, 1]), signal.lti([1, 0, 0], [1, 1])):
        with pytest.raises(InputError, match="no state-space form"):
            Loop.from_system(improper)
    with pytest.raises(InputError, match="not a linear"):
        Loop.from_system("plant")
    with pytest.raises(InputError, match="never recover"):
        GilbertElliott(0.1, 0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Scenario([Loop(0.9 * np.eye(200) + 0.05 * np.eye(200, k=1), np.ones(200))], max_wait=3),
        lambda: Scenario([Loop(1, 1, count=1000)], max_wait=20, channels=50),
        lambda: Scenario([Loop(**DOUBLE, count=3)], max_wait=256),
    ],
    ids=["200 states", "1000 loops", "waits of 256"],
)
def test_the_stated_sizes_run(build):
    scenario = build()
    assert len(control_law(scenario).tables) == len(scenario.loops)
    env = make(scenario)
    env.reset(seed=0)
    assert sum(env.step(0)[1] for _ in scenario.loops) < 0


@pytest.mark.parametrize(
    ("keys", "holds", "mismatched", "random"),
    [
        ({}, (True, True, True), False, False),
        ({"delay": 1}, (True, True, True), False, False),
        ({"loss": 0.1}, (True, True, True), False, True),
        ({"input_limit": 1}, (True, True, False), True, False),
        (
            {"gusts": {"to_rough": 0.1, "to_calm": 0.1, "ratio": 2}, "noise_variance": 1},
            (False, True, True),
            True,
            True,
        ),
        ({"trip": {"limits": 1, "cost": 1}}, (False, False, False), True, False),
        ({"uncertainty": {"gain": 0.1}}, (False, False, False), True, True),
    ],
)
def test_a_scenario_says_what_its_keys_mean(keys, holds, mismatched, random):
    plain, own = (Scenario([Loop(1, 1, initial_state=1, **each)]) for each in ({}, keys))
    assert (own.lower_bound_holds, own.tight_bound_holds, own.periodic_cost_is_exact) == holds
    assert (own.is_mismatched, own.is_random) == (mismatched, random)
    assert all(own.uses(key) and not plain.uses(key) for key in keys)
    assert bool(plain.difference(own)) == ("delay" in keys)
    assert bool(plain.difference(own, world=True)) == bool(keys)
