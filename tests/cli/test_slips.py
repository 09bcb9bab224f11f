"""An engineer's slips show in what `design` understood, or get a message that names them."""

from pathlib import Path

import control
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym._catalog.policies import POLICIES
from stmpc_gym.benchmark._estimates import build_seconds
from stmpc_gym.design import designers


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("A = -0.5\nB = 1\ncontinuous = true", "Time constants, open: 2 s."),
        (
            "A = -0.5\nB = 1\ncontinuous = false",
            "taken as the discrete model of one slot. Time constants, open: 0.144 s (its sign",
        ),
        ("A = -0.5\nB = 1", "Set continuous to true or false."),
        ("A = 4\nB = 1\ncontinuous = true", "0.25 s UNSTABLE"),
        ('A = "[0 1; -4 0]"\nB = [0, 1]\ncontinuous = true', "undamped (one swing takes 3.14 s)"),
        ("A = -0.5\nB = 1\ncontinuous = true\nK = -0.4", "with a sample every 1 slot: 10.2 s."),
        (
            "A = 0.5\nB = 1\ncontinuous = false\ninput_limit = {low = 0, high = 100}\n"
            "equilibrium = {x = [1], u = [50]}",
            "from 50 to 150",
        ),
        (
            "A = 0.5\nB = 1\ncontinuous = false\ndelay = 1\nK = [0.1, 0.1]",
            "The columns of K multiply: x1, u1 sent 1 slot ago.",
        ),
        ("A = 0.5\nB = 1\nloss = 1", "1 % is 0.01"),
        ('A = """\n0 1\n-2 -3\n"""\nB = [0, 1]', "A has rows of numbers without brackets"),
        ("A = 0 1; -2 -3\nB = [0, 1]", "A matrix needs brackets"),
        (r'file = "models\rig.npz"', "In a path, write / instead of \\."),
        (
            "A = 1\nB = 1\ncontinuous = false\nK = 0.9\nwaits = [4, 8]",
            "too fast for its waits. It needs a sample at least every 2 slots",
        ),
    ],
)
def test_a_slip_in_a_file_shows(cli, keys, said):
    Path("slip.toml").write_text(f"slot_seconds = 0.1\n[[loops]]\n{keys}\n", encoding="utf-8")
    _, out, err = cli("design", "slip.toml", "--control", "round-robin")
    assert said in " ".join((out + err).split())


def test_slips_with_a_gain_in_python_are_named():
    plant = control.tf(20, [1, 3, 16])
    with pytest.raises(InputError, match="K would act on states that are not y"):
        Loop.from_system(plant, K=[2.8, 0.7])
    with pytest.raises(InputError, match="all three results of lqr"):
        Loop.from_system(control.ss(plant), K=control.lqr(control.ss(plant), np.eye(2), 1))


@pytest.mark.parametrize("delay", [3, 150])
def test_delayed_gains_follow_from_the_undelayed_ones(delay):
    A = 0.97 * np.array([[0.6, -0.8], [0.8, 0.6]])
    (designer,) = designers(
        Scenario([Loop(A, [0, 1], delay=delay, noise_variance=1)], max_wait=8, normalize=True)
    )
    lifted, table, P = designer.lifted, designer.table(8), designer.riccati(8)
    np.testing.assert_allclose(table.P[-1], P, atol=1e-9 * P.max())  # it solves the delayed equation
    assert np.abs(np.linalg.eigvals(lifted.closed_loop(8, table.L[-1]))).max() < 1
    assert designer.rate(1) == pytest.approx(1)
    if delay == 3:
        solved = solve_discrete_are(lifted.A[8], lifted.B[8], lifted.Q[8], lifted.R[8], s=lifted.N[8])
        np.testing.assert_allclose(P, solved, atol=1e-9)


def test_lists_of_unequal_lengths_count_in_the_estimate():
    def seconds(*lengths):
        loops = [Loop(1, 1 + n, loss={"by_slot": [0.1] * size}) for n, size in enumerate(lengths)]
        return build_seconds(Scenario(loops), POLICIES["lookahead"])

    assert seconds(16, 16, 16) < 1 and seconds(16, 15, 11) > 15
