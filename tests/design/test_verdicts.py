"""What is said about stability, bounds and divergence is true."""

import json
import re
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from stmpc_gym import GilbertElliott, InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, sweep
from stmpc_gym.design import certify, designers, mean_square_stable, periodic_cost, tight_bound
from stmpc_gym.policies import Periodic
from stmpc_gym.runtime import export_c
from tests.design.test_arrange import maglev
from tests.policies.test_constrained import drones
from tests.support import random_loop

seeds = st.integers(0, 10**6)
FALLING = Scenario(
    [
        Loop(
            [[0, 1], [60, 0]],
            [0, 1],
            continuous=True,
            R=0.001,
            E=[0, 1],
            noise_variance=0.001,
            loss=0.25,
            count=6,
        )
    ],
    slot_seconds=0.02,
    max_wait=10,
)


def test_the_tight_bound_finds_the_input_that_a_long_wait_needs():
    scenario = Scenario([Loop(-1.25, 1, R=5, delay=1, noise_variance=0.1)], waits=[4, 8])
    assert 87 < tight_bound(scenario) <= designers(scenario)[0].rate(4) + 1e-9


@settings(max_examples=24)
@given(seeds, st.sets(st.integers(1, 12), min_size=1, max_size=3))
def test_the_tight_bound_is_never_above_an_exact_cost(seed, waits):
    generator = np.random.default_rng(seed)
    loop = Loop(
        generator.uniform(-1.3, 1.3), 1, R=10 ** generator.uniform(-2, 1), delay=seed % 2, noise_variance=0.1
    )
    while seed % 3 == 0 and (loop := random_loop(generator, radius=1.3)).states != 2:
        pass
    try:
        rates = designers(scenario := Scenario([loop], waits=sorted(waits)))[0].rates
    except InputError:
        assume(False)
    assert tight_bound(scenario) <= min(rates.values()) * (1 + 1e-9)


@settings(max_examples=24)
@given(seeds, st.integers(1, 5))
def test_the_mean_square_verdict_is_whether_the_exact_cost_settles(seed, period):
    generator = np.random.default_rng(seed)
    loss = [generator.uniform(0.2, 0.9), GilbertElliott(*generator.uniform(0.05, 0.95, 4))][seed % 2]
    keys = [{}, {"delay": 1}, {"measurement_variance": 0.1}][seed % 3]
    loop = random_loop(generator, radius=1.6, loss=loss, **keys)
    scenario = Scenario([loop], max_wait=5, horizon=300 * period)
    short, long = (
        periodic_cost(s, period, period) for s in (scenario, scenario.override(horizon=1200 * period))
    )
    assume(not 1.2 < long / short < 30)
    assert mean_square_stable(scenario, period) == (long < 2 * short,)


def test_only_modes_that_noise_reaches_and_states_that_the_link_reaches_count():
    def stable(**keys):
        return mean_square_stable(Scenario([Loop(np.diag([2, 0.5]), [1, 1], noise_variance=1, **keys)]), 1)[0]

    assert stable(loss=0.24) and not stable(loss=0.26)
    assert stable(loss=0.9, E=[0, 1])
    assert stable(loss=GilbertElliott(0, 0.1, in_good=0.1)) and not stable(loss=GilbertElliott(0.01, 0.1))


def test_design_leads_with_the_verdict_under_loss(cli):
    FALLING.save("falling.toml")
    text = " ".join(cli("design", "falling.toml")[1].split())
    assert text.index("not be mean-square stable") < text.index(
        "Without noise and loss: Asymptotically stable"
    )
    text = plain(cli("design", "falling.toml", "--control", "round-robin")[1])
    assert "NOT mean-square stable" in text and "The longest period at which it is stable is 4." in text
    assert not certify(FALLING).to_dict()["loops"][0]["mean_square_stable"]


def test_a_report_marks_a_mean_that_rare_episodes_carry():
    report = compare(FALLING, ["round-robin", "mpc"], episodes=200)
    assert "maybe-unstable" in report["mpc"].flags
    assert report["round-robin"].exact_cost == pytest.approx(1.7e4, rel=0.05)
    assert all(
        "mean-square stable" in plain(text)
        for text in (str(report), str(sweep(FALLING, [], [6], episodes=20)))
    )
    assert "maybe-unstable" in report.to_csv() and "maybe-unstable" in report.to_json()
    assert "?" not in str(compare("lossy", ["round-robin", "mpc"], episodes=200))


@pytest.mark.parametrize("convert", [control.tf, control.ss])
def test_a_stable_plant_does_not_diverge_however_it_is_realised(convert):
    system = convert(control.tf(1, [5, 1]) * control.tf(*control.pade(0.1, 5)))
    scenario = Scenario([Loop.from_system(system, noise_variance=0.01)], slot_seconds=0.02)
    assert not compare(scenario, "mpc", episodes=20)["mpc"].diverged


def plain(text):
    return " ".join(text.split())


@pytest.mark.parametrize("policy", ["mpc", "noise-aware", "round-robin"])
def test_design_benchmark_and_export_give_one_verdict(cli, rough_tuning, policy):
    Scenario([maglev(20, loss=0.3, count=4)], slot_seconds=0.01, max_wait=6, horizon=100).save("four.toml")
    verdict = re.search("trusted: (.*?)[;.]", plain(str(compare("four.toml", policy))))[1]
    design = plain(cli("design", "four.toml", "--control", policy)[1])
    assert "mean-square stable" in verdict and verdict in design and "Mean-square stable" not in design
    code, _, err = cli("export", "four.toml", "--policy", policy, "--out", "c", "--force")
    assert code == 0 and verdict in err


def test_an_export_whose_episodes_diverge_is_refused_unless_it_is_forced(tmp_path, rough_tuning):
    scenario = Scenario(
        [Loop(1.3, 1, noise_variance=0.01, initial_variance=0.01, input_limit=0.6)], max_wait=9
    )
    with pytest.raises(InputError, match=r"episodes of 200 slots diverge.*--force"):
        export_c(Periodic(scenario, 9), tmp_path)
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="diverge"):
        assert len(export_c(Periodic(scenario, 9), tmp_path, force=True)) == 3


def test_a_stable_verdict_says_what_it_assumes_after_a_loss(cli):
    Scenario([maglev(20, loss=0.2)], slot_seconds=0.01).save("one.toml")
    text = plain(cli("design", "one.toml", "--control", "periodic:4")[1])
    assert "every 4 slots, if the gain acts on the prediction after a loss" in text
    assert "offset" not in text and "WARNING" not in text


def test_there_is_no_gap_until_a_slow_plant_has_settled():
    tank = Scenario([Loop(plant="quadruple-tank", noise_variance=0.1)], slot_seconds=0.05, horizon=1000)
    short, long = (compare(tank.override(horizon=slots), "mpc", episodes=20) for slots in (1000, 100_000))
    assert not short.long_run and short["mpc"].cost < 0.8 * short.lower_bound
    assert long.long_run and long["mpc"].cost > 0.95 * long.lower_bound


def test_a_row_says_that_it_ignores_the_slots():
    report = compare("hopping", ["mpc", "noise-aware", "round-robin"], episodes=2)
    assert ["ignores-slot-loss" in result.flags for result in report.results] == [True, True, False]
    assert "Ignores loss.by_slot" in str(report)
    assert "ignores-slot-loss" not in compare("lossy", "mpc", episodes=2)["mpc"].flags


def printed(cli, *arguments):
    status, output, errors = cli(*arguments)
    assert status == 0, errors
    return " ".join((output + errors).split())


def test_trips_do_not_silence_the_warning_about_loss(cli):
    loop = Loop(1.2, 1, noise_variance=0.01, loss=0.5, trip={"limits": 1, "cost": 10}, count=3)
    Scenario([loop]).save("trips.toml")
    trips = compare("trips.toml", "round-robin")["round-robin"].trips
    for command in (["export", "--out", "c", "--policy"], ["design", "--control"]):
        text = printed(cli, command[0], "trips.toml", *command[1:], "round-robin")
        assert "only its trips bound" in text and f"trip {trips:.0f} times per 200 slots" in text


@pytest.mark.parametrize("horizon", [500, 5000])
def test_a_plant_that_runs_away_at_its_limit_is_told(horizon, tmp_path):
    scenario = drones(5, horizon=horizon)
    (result,) = compare(scenario, "round-robin", episodes=20).results
    assert "ran-away" in result.flags and result.ran_away >= 0.5
    assert not compare(drones(2, horizon=horizon), "round-robin", episodes=20).results[0].ran_away
    with pytest.raises(InputError, match="ran away"):
        export_c(Periodic(scenario, 4), tmp_path)


@pytest.mark.parametrize("name", ["congested", "hopping"])
@pytest.mark.usefixtures("rough_tuning")
def test_export_writes_the_cheapest_table(name, cli):
    assert "wrote best-periodic" in cli("export", name, "--out", "c")[2]


def test_export_refuses_where_every_table_runs_away(cli, tmp_path):
    drones(5).save("drones.toml")
    code, _, errors = cli("export", "drones.toml", "--out", "c")
    assert (code, "ran away" in errors, (tmp_path / "c").exists()) == (2, True, False)


@pytest.mark.slow
def test_train_marks_an_agent_that_runs_away(cli):
    drones(8, horizon=300).save("drones.toml")
    command = "train drones.toml --algo auction --steps 1000 --set validation_episodes=4 --format json"
    (seed,) = json.loads(cli(*command.split(), "--out", "run")[1])["seeds"]
    assert "ran-away" in seed["flags"]


def test_policies_with_the_same_fault_share_a_note():
    text = " ".join(str(compare(drones(10), ["periodic:5", "periodic:6"], episodes=1)).split())
    assert re.search(r"The means of periodic:\d, periodic:\d cannot", text) and text.count("ran away") == 1


def test_a_stable_plant_at_its_limit_has_not_run_away():
    heater = Loop(0.98, 1, noise_variance=1, input_limit={"low": 0, "high": 3}, count=3)
    assert not compare(Scenario([heater]), "round-robin", episodes=20).results[0].ran_away


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
def test_best_periodic_is_the_best_schedule_in_the_world_too():
    fragile = Scenario.load("fragile")
    lost_commands = replace(fragile, loops=[replace(loop, command_loss=0.1) for loop in fragile.loops])
    for scenario in ("stmpc/Practice04-v1", lost_commands):
        best, in_turn = compare(scenario, ["best-periodic", "round-robin"], episodes=30).results
        assert best.cost <= 1.02 * in_turn.cost


def test_the_simple_bound_is_not_called_tight(cli):
    scenario = Scenario([Loop(0.9 * np.eye(3), np.ones(3), noise_variance=1, count=2)], horizon=20_000)
    scenario.save("wide.toml")
    assert "Tight" not in (text := printed(cli, "design", "wide.toml")) and "no tight bound" in text
    report = compare(scenario, "mpc", episodes=2)
    assert report.long_run and report.tight_bound is None


@pytest.mark.parametrize(
    ("generator", "is_setpoint"), [([[1]], True), ([[0.8, -0.6], [0.6, 0.8]], True), ([[1.1]], False)]
)
def test_a_setpoint_as_a_state_is_pointed_to_its_recipe(generator, is_setpoint):
    A = scipy.linalg.block_diag(0.9, generator)
    with pytest.raises(InputError, match="cannot be stabilised") as raised:
        Scenario([Loop(A, np.eye(len(A))[0])])
    assert ("use the key setpoint" in str(raised.value)) == is_setpoint
