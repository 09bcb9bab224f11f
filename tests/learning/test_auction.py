"""The learner `auction`: what it finds out, that it runs on any network, and its runs."""

import json
import tempfile
import tracemalloc
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.cli import main
from stmpc_gym.design import control_law, designers
from stmpc_gym.learning import train
from stmpc_gym.learning._auction import AuctionLearning, Step
from stmpc_gym.policies import Agent, auction, evaluator_for
from tests.support import radios, random_loop, scenarios

SHORT = Scenario.load("two-loop").override(horizon=40)
QUICK = {"algo": "auction", "steps": 1600, "hyperparameters": {"n_envs": 16, "validation_episodes": 4}}


def trained(scenario, steps, envs, **options):
    chosen = {"n_envs": envs, "validation_episodes": 0}
    with tempfile.TemporaryDirectory() as folder:
        return train(scenario, folder, algo="auction", steps=steps, hyperparameters=chosen, **options)[0]


def explored(scenario, rounds, envs=32):
    env = gym.make_vec("stmpc/Network-v1", envs, scenario=scenario, loop_costs=True)
    learning = AuctionLearning(env, 0, discount=1.0, learning_rate=0.5)
    learning.explore(rounds)
    return learning


@pytest.mark.parametrize(
    ("waits", "keys", "error"),
    [
        (range(1, 7), {}, 0.1),
        ([2, 4, 6], {"loss": 0.2}, 0.2),  # no step takes a single slot
        (range(1, 7), {"delay": 1, "measurement_variance": 0.05}, 0.2),
    ],
)
def test_the_models_are_those_of_the_design(waits, keys, error):
    generator = np.random.default_rng(3)
    scenario = Scenario(
        [random_loop(generator, 1.0, **keys) for _ in range(2)], waits=waits, horizon=200, same_start=True
    )
    learning = explored(scenario, 200)
    for model, designer, table in zip(
        learning.models, designers(scenario), control_law(scenario).tables, strict=True
    ):
        for action, wait in enumerate(scenario.waits):
            lifted, L = designer.lifted, table.L[action]
            cross = lifted.N[wait] @ L
            stage_cost = lifted.Q[wait] - cross - cross.T + L.T @ lifted.R[wait] @ L
            assert model.transitions[action] == pytest.approx(lifted.A[wait] - lifted.B[wait] @ L, abs=0.01)
            usual = lifted.W[scenario.waits[-1]]  # the states that occur
            assert np.sum(model.stage_costs[action] * usual) == pytest.approx(
                np.sum(stage_cost * usual), rel=error
            )
            assert np.trace(model.covariances[wait]) == pytest.approx(np.trace(lifted.W[wait]), rel=error)
    alphas = [loop.alpha for loop in scenario.loops]
    assert learning.auction.sampling_costs[:, -1] * scenario.waits[-1] == pytest.approx(alphas)
    assert learning.auction.loss_rates == pytest.approx(keys.get("loss", 0), abs=0.03)


def test_it_finds_a_rhythm_that_is_unrelated_to_the_waits():
    loops = [Loop(1, 1, noise_variance=1, loss={"by_slot": rhythm}) for rhythm in ([0, 0.5, 0.2], [0.9, 0])]
    assert len(explored(Scenario(loops, max_wait=5), 20).auction.premiums) == 6


def test_a_slot_is_worth_the_next_bid_of_another_loop():
    learning = explored(Scenario([Loop(1, 1, noise_variance=1, count=2)], max_wait=3), 10, envs=1)
    layout = learning._layout
    observations = np.zeros((5, 1, layout.size), np.float32)  # the loops take turns, and every slot is free
    observations[:, 0, layout.loop] = np.eye(2)[[0, 1, 0, 1, 0]]
    observations[..., layout.mask] = 1
    ones = np.ones((5, 1), int)
    history = Step(observations, None, ones, None, ones, None, None, ones > 0)
    costs = np.tile([5.0, 2.0, 4.0], (5, 1, 1))
    quoted = auction.Quote(costs, np.full(costs.shape, 0.5), None, costs > 0)
    targets = learning._price_targets(history, quoted)[:, 0]
    # Nobody can book the next slot. The third is the other loop's choice, for 0.5 and the 2 that it saves.
    assert targets[0].tolist() == [0, 0, 2.5]
    assert np.isnan(targets[-1, 1:]).all()  # these have not passed yet


@pytest.mark.slow
@settings(max_examples=4)
@given(scenario=st.one_of(scenarios(), radios()))
def test_it_runs_on_awkward_networks_and_beats_random_waits(scenario):
    agent = trained(scenario, 1600, 1600 // (50 * len(scenario.loops)))
    report = compare(scenario, {"agent": agent, "random": "random"}, episodes=50)
    assert np.median(report["agent"].episode_costs) < 1.1 * np.median(report["random"].episode_costs)


@pytest.mark.slow
def test_its_weights_and_its_work_grow_no_faster_than_the_loops():
    def sizes(copies):
        scenario = replace(
            SHORT, loops=[replace(loop, count=copies) for loop in SHORT.loops], channels=copies
        )
        agent = trained(scenario, 100 * copies, 1)
        observations, _ = gym.make_vec("stmpc/Network-v2", 64, scenario=scenario).reset(seed=0)
        tracemalloc.start()
        agent.predict(observations)  # it works on whole arrays, so their size is its work
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([sum(table.size for table in vars(agent._stored.layers).values()), peak])

    assert (sizes(10) <= 10 * sizes(1)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "baseline", "factor"),
    [
        ("stmpc/Practice00-v1", "adaptive", 1.2),
        (Scenario([Loop(-1.05, 1, noise_variance=1, alpha=3)], waits=[2, 3, 5, 7]), "mpc", 1.0),
        (Scenario([Loop(1.1, 1, noise_variance=1, alpha=300, count=3)], waits=[1, 2, 4, 8, 16]), "mpc", 1.0),
    ],
)
def test_it_learns_from_little_data(scenario, baseline, factor):
    agent = trained(scenario, 10_000, 25)
    report = compare(scenario, {"agent": agent, "baseline": baseline}, episodes=10)
    assert report["agent"].cost < factor * report["baseline"].cost


def test_the_stored_agent_decides_alike_at_any_horizon(tmp_path):
    (agent,) = train(SHORT, tmp_path, shield=True, **QUICK)
    agent.save(tmp_path / "copy.npz")
    longer = SHORT.override(horizon=60)
    loaded = Agent.load(tmp_path / "copy.npz", longer)
    assert loaded.shield and (tmp_path / "learning-curve.png").exists()
    assert (
        evaluator_for(loaded, longer).costs(range(5)).tolist()
        == evaluator_for(agent, longer).costs(range(5)).tolist()
    )
    arrays = dict(np.load(tmp_path / "copy.npz"))
    for fault, message in ((np.zeros(3), "has shape"), (np.full(2, np.nan), "holds NaN")):
        np.savez(tmp_path / "bad.npz", **arrays | {"loss_rates": fault})
        with pytest.raises(InputError, match=f"bad.npz: loss_rates {message}"):
            Agent.load(tmp_path / "bad.npz")


def test_a_loss_that_is_not_finite_stops_the_run_which_can_go_on(tmp_path, monkeypatch, capsys):
    def steps():
        return json.loads((tmp_path / "seed-0/curve.json").read_text())["steps"]

    targets = AuctionLearning._price_targets
    command = (
        f"train two-loop --horizon 40 --algo auction --steps 1600 --set n_envs=16 --out {tmp_path}".split()
    )
    with monkeypatch.context() as patched:
        patched.setattr(
            AuctionLearning, "_price_targets", lambda *given: targets(*given) + [0, np.inf][len(steps()) > 2]
        )
        with pytest.raises(SystemExit, match="1"):
            main(command)
    assert "not finite" in capsys.readouterr().err
    before = steps()
    assert len(before) == 3 and "unfinished" in Agent.load_run(tmp_path)[0].description
    monkeypatch.delattr(AuctionLearning, "explore")  # the models come from the checkpoint
    (agent,) = train(SHORT, tmp_path, resume=True, steps=1920)
    assert (steps()[:3], steps()[-1], agent.description) == (before, 1920, "auction, 1,920 steps")


def test_replacing_a_run_leaves_the_files_of_other_algorithms(tmp_path):
    options = QUICK | {"hyperparameters": {"n_envs": 16, "validation_episodes": 0}}
    train(SHORT, tmp_path, **options)
    (tmp_path / "seed-0/model.zip").write_text("mine")
    train(SHORT, tmp_path, overwrite=True, seeds=1, **options)
    assert [path.name for path in (tmp_path / "seed-0").iterdir()] == ["model.zip"]


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ([SHORT, SHORT], {}, "learns one network"),
        (SHORT, {"steps": 99}, "at least 50 per loop"),
        (SHORT, {"hyperparameters": {"gamma": 0.9}}, "gamma"),
        (SHORT, {"hyperparameters": {"discount": 2}}, "discount"),
        (SHORT, {"control": "constrained-mpc"}, "supplies its own"),
        (SHORT.override(horizon=1), {"steps": 100}, "Raise the horizon"),
    ],
)
def test_what_it_cannot_do_is_refused(scenario, options, message, tmp_path):
    if "control" in options:
        scenario = replace(scenario, loops=[replace(loop, input_limit=1) for loop in scenario.loops])
    with pytest.raises(InputError, match=message):
        train(scenario, tmp_path, algo="auction", **options)


@pytest.mark.slow
def test_a_loop_of_ten_states_is_learned_and_a_larger_one_than_stated_is_refused(tmp_path):
    def scenario(states):
        generator = np.random.default_rng(0)
        A = generator.normal(size=(states, states))
        A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
        return Scenario([Loop(A, generator.normal(size=states), noise_variance=0.1, alpha=1)])

    asked = {"algo": "auction", "steps": 10_000, "hyperparameters": {"validation_episodes": 0}}
    rows = {"agent": train(scenario(10), tmp_path, **asked), "table": "noise-aware"}
    agent, table = compare(scenario(10), rows, episodes=20).results
    assert agent.cost < 1.03 * table.cost
    with pytest.raises(InputError, match="models of up to 24"):
        train(scenario(25), tmp_path / "large", **asked)
