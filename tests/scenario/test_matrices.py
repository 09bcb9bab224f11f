"""Matrices as people type them, and checks that depend neither on units nor on the last digit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym._formats.arrays import array
from stmpc_gym.design import certify, control_law, lower_bound
from tests.support import random_loop


@pytest.mark.parametrize(
    ("literal", "value"),
    [
        ("A = [1 2; % first, 0,5\n 3 ... more\n 4];", [[1, 2], [3, 4]]),
        ("[1 2\r\n3 4]'", [[1, 3], [2, 4]]),
        ("diag([1, 2]) + 2*eye(2)", [[3, 0], [0, 4]]),
        ("[zeros(2,1) eye(2); -1 -2, 3]", [[0, 1, 0], [0, 0, 1], [-1, -2, 3]]),
        ("[1 -2 - 3 +4]", [1, -5, 4]),
        ("[1 2]'*[1 2]/2", [[0.5, 1], [1, 2]]),
        ("[-2^2 2^-1 1./4 (1+1)*pi/pi 1d2]", [-4, 0.5, 0.25, 2, 100]),
        ("blkdiag(1, [2 3])", [[1, 0, 0], [0, 2, 3]]),
        ("1:2:6", [1, 3, 5]),
        ("diag([1 2], -1)", [[0, 0, 0], [1, 0, 0], [0, 2, 0]]),
    ],
)
def test_literals_from_a_script(literal, value):
    np.testing.assert_allclose(array("A", literal), value)


@pytest.mark.parametrize(
    ("literal", "message"),
    [
        ("[1 m]", "Variables are not known"),
        ("eye(1e9)", "the limit is 500"),
        ("1:1e-9:2", "the limit is 500"),
        ("(" * 5000, "nested deeper"),
        ("ones(500)*" * 5000 + "1", "too much arithmetic"),
        ("[1 2]*[3 4]", "sizes 1 x 2 and 1 x 2"),
        ("[1 2", "ends too early"),
        ("[1 1/0]", "NaN or infinity"),
        ("diag([1,5 2])", "decimal comma"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_literals_are_named(literal, message):
    with pytest.raises(InputError, match=message):
        array("A", literal)


TOKENS = [
    *"[]();,:'+-*/^ \n%0123.",
    "eye(",
    "diag(",
    "zeros(",
    "blkdiag(",
    "sqrt(",
    "[1 2]",
    "[]",
    "...",
    "1e308",
    "nan",
    "²",
]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=10))
def test_any_literal_gives_a_matrix_or_an_input_error(literal):
    try:
        assert np.isfinite(array("A", literal)).all()
    except InputError as error:
        assert "A" in str(error)


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.sampled_from(["decimals", "digits", "float32"]))
def test_a_rounded_weight_is_accepted_and_an_indefinite_one_is_not(seed, rounding):
    generator = np.random.default_rng(seed)
    n = generator.integers(2, 7)
    c = generator.normal(size=(generator.integers(1, n), n)) * 10 ** generator.uniform(-2, 1, n)
    c[0, 0] = 1
    rounded = {
        "decimals": lambda Q: Q.round(4),
        "digits": np.vectorize(lambda q: float(f"{q:.5g}")),
        "float32": np.float32,
    }[rounding]
    loop = Loop(np.eye(n) / 2, np.ones(n), Q=rounded(c.T @ c))
    np.testing.assert_allclose(loop.Q, c.T @ c, atol=1e-3 * np.abs(c).max() ** 2)
    assert Loop(loop.A, loop.B, Q=loop.Q) == loop
    units = 10 ** generator.uniform(-6, 6, n)
    indefinite = np.eye(n) + 1.2 * np.eye(n, k=1) + 1.2 * np.eye(n, k=-1)
    for Q in (indefinite, indefinite * np.outer(units, units), np.diag([1e9, *[-1e-9] * (n - 1)])):
        with pytest.raises(InputError, match="positive semidefinite"):
            Loop(loop.A, loop.B, Q=Q)


@settings(max_examples=36)
@given(st.integers(0, 10**6))
def test_units_change_no_design(seed):
    generator = np.random.default_rng(seed)
    loop = random_loop(generator) if seed else Loop([[1.02, 0.1], [0, 1.01]], [0, 0.1], noise_variance=1)
    x, u = 10 ** generator.uniform(-6, 6, loop.states), 10 ** generator.uniform(-5, 5, loop.inputs)
    x = x if seed else np.array([1e7, 1e-7])
    scaled = Loop(
        x[:, None] * loop.A / x,
        x[:, None] * loop.B / u,
        Q=loop.Q / np.outer(x, x),
        R=loop.R / np.outer(u, u),
        E=x[:, None] * loop.E,
        alpha=loop.alpha,
        noise_variance=loop.noise_variance,
    )
    usual, odd = (Scenario([each], normalize=True) for each in (loop, scaled))
    np.testing.assert_allclose(
        control_law(odd).tables[0].L * x / u[:, None], control_law(usual).tables[0].L, rtol=1e-5, atol=1e-7
    )
    assert lower_bound(odd) == pytest.approx(lower_bound(usual))
    assert certify(odd).loops[0].epsilon == pytest.approx(certify(usual).loops[0].epsilon, abs=1e-5)


def test_an_input_weight_may_span_many_decades():
    assert np.isfinite(
        control_law(Scenario([Loop(1.1 * np.eye(2), np.eye(2), R=[1e-9, 1e9])])).tables[0].L
    ).all()
