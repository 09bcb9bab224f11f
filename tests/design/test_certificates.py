import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh

from stmpc_gym import Loop, Scenario
from stmpc_gym.benchmark import simulate
from stmpc_gym.design import certify
from tests.support import ALIASED, random_loop


def test_the_papers_examples():
    certificate = certify("paper-two-loop")
    assert (certificate.period, certificate.schedulability_assumption) == (5, True)
    assert [loop.epsilon for loop in certificate.loops] == pytest.approx([0.8756, 0.4163], abs=5e-5)
    assert {loop.stability for loop in certificate.loops} == {"asymptotic"}


@given(st.integers(0, 10**6))
def test_epsilon_solves_the_generalised_eigenvalue_problem(seed):
    plant = random_loop(np.random.default_rng(seed))
    (loop,) = certify(Scenario([plant], max_wait=4)).loops
    largest = []
    for wait, L, P in zip(loop.table.waits, loop.table.L, loop.table.P, strict=True):
        closed = np.eye(plant.states)
        for _ in range(wait):
            closed = plant.A @ closed - plant.B @ L
        largest.append(eigh(closed.T @ loop.table.P[-1] @ closed, P, eigvals_only=True)[-1])
    assert loop.epsilon == pytest.approx(1 - max(largest), abs=1e-7)


def test_a_refused_period_has_its_reason():
    aliased, other = certify(Scenario([Loop(**ALIASED, name="a", alpha=1), Loop(1, 1)], max_wait=4)).loops
    assert (aliased.stability, other.stability) == ("practical", "asymptotic")
    assert "eigenvalues 1.1 and -1.1 coincide" in aliased.refused_periods[4]
    assert 'loop "a"' in other.refused_periods[4]


def test_the_schedulability_assumption_is_reported():
    certificate = certify(Scenario([Loop(1, 1, count=2)], waits=[1, 3, 4]))
    assert not certificate.schedulability_assumption
    assert "2 is missing" in certificate.schedulability


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from(["free", "aliased", "short period"]))
def test_the_value_function_ends_inside_the_bounds(seed, case):
    generator = np.random.default_rng(seed)
    loops = [
        random_loop(generator, noise_variance=0, initial_variance=9) for _ in range(generator.integers(1, 3))
    ]
    if case == "aliased":
        loops.append(Loop(**ALIASED, alpha=generator.uniform(0.1, 3)))
    scenario = Scenario(loops, max_wait=6, period=3 if case == "short period" else None, horizon=2000)
    certificate, trace = certify(scenario), simulate(scenario, seed=seed)
    assert (certificate.period < 6) == (case != "free")
    for decision in trace.decisions[-20:]:
        loop, x = certificate.loops[decision.loop], trace.states[decision.loop][decision.slot]
        value = loop.alpha / decision.wait + x @ loop.table.P[decision.wait - 1] @ x
        assert loop.value_bounds[0] - 1e-9 <= value <= loop.value_bounds[1] + 1e-9
        assert np.linalg.norm(x) <= loop.state_bound + 1e-4
