import json

import numpy as np
import pytest

from stmpc_gym import InputError, Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.policies import Agent, Lookahead, general, learned
from stmpc_gym.scenario import random_scenario
from stmpc_gym.simulation import ObservationLayout
from tests.support import any_action, make, play

UNSEEN = 7_000_000  # no tuning or training looked at these seeds


@pytest.mark.slow
@pytest.mark.parametrize(("name", "episodes"), [("two-loop", 1000), ("congested", 500)])
def test_the_shipped_agent_is_one_percent_below_the_baselines(name, episodes):
    report = compare(name, ["learned", "best-periodic", "noise-aware"], episodes=episodes, seed=UNSEEN)
    for baseline in report.results[1:]:
        difference = report["learned"].episode_costs - baseline.episode_costs
        assert difference.mean() < -0.01 * baseline.cost
        assert difference.mean() + 1.96 * difference.std() / np.sqrt(episodes) < 0


@pytest.mark.parametrize(("name", "episodes"), [("integrator", 1000), ("factory", 60)])
def test_the_other_shipped_agents_beat_the_best_period(name, episodes):
    agent, periodic = compare(name, ["learned", "best-periodic"], episodes=episodes, seed=UNSEEN).results
    assert agent.cost < periodic.cost


def test_on_lossy_the_shipped_agent_wins_most_episodes():
    """One long burst can cost as much as twenty episodes, so a test of the mean would need many thousands."""
    result = compare("lossy", ["learned", "best-periodic"], episodes=1000, seed=UNSEEN)["learned"]
    assert result.vs_best_baseline.probability_of_improvement > 0.5 + 2 * 0.5 / np.sqrt(1000)


def test_an_agent_adopts_another_horizon():
    report = compare(
        Scenario.load("two-loop").override(horizon=2000), ["learned", "best-periodic"], episodes=20
    )
    assert report["learned"].cost < report["best-periodic"].cost


def test_an_agent_saves_and_loads_without_pickle(tmp_path):
    agent, env = learned("lossy"), make("lossy")
    agent.save(tmp_path / "agent.npz")
    observations = np.array([step[0] for step in play(env, any_action(env, 0))[0]])
    np.testing.assert_array_equal(
        Agent.load(tmp_path / "agent.npz").predict(observations)[0], agent.predict(observations)[0]
    )
    with np.load(tmp_path / "agent.npz", allow_pickle=False) as arrays:
        assert all(array.dtype != object for array in arrays.values())


def test_an_agent_that_does_not_fit_is_refused():
    scenario, agent = Scenario.load("two-loop"), learned("two-loop")
    for other, why in (
        ("congested", "loops differ"),
        (scenario.override(max_wait=6), "waits differ"),
        (scenario.override(channels=2), "channels"),
    ):
        with pytest.raises(InputError, match=f"does not fit.*{why}"):
            compare(other, {"agent": agent})
    with pytest.raises(InputError, match="no agent ships"):
        learned(scenario.override(alpha=2))


def header_with(**changes):
    return lambda arrays: arrays.update(header=json.dumps(json.loads(arrays["header"].item()) | changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda arrays: arrays.pop("header"), "not an exported agent"),
        (lambda arrays: arrays.pop("bias_1"), "damaged"),
        (lambda arrays: arrays.update(format_version=6), "Upgrade"),
        (lambda arrays: arrays.update(weight_0=arrays["weight_0"][:, 1:]), "weights have shape"),
        (lambda arrays: arrays.update(bias_0=arrays["bias_0"] * np.nan), "NaN"),
        (lambda arrays: arrays.update(L_0=arrays["L_0"][1:]), "does not fit"),
        (lambda arrays: arrays.update(L_0=np.array([print])), "plain arrays"),
        (header_with(layout={}), "layout"),
        (header_with(tables=[0, 9]), "damaged"),
        (header_with(scenario={"loops": [{"file": "rig.mat"}]}), "cannot refer to a plant file"),
    ],
)
def test_a_damaged_agent_gets_a_clear_error(tmp_path, damage, message):
    learned("two-loop").save(path := tmp_path / "agent.npz")
    arrays = dict(np.load(path))
    damage(arrays)
    np.savez(path, **arrays)
    with pytest.raises(InputError, match=rf"agent\.npz: .*{message}"):
        Agent.load(path)


def test_a_cut_or_corrupted_file_gets_a_clear_error(tmp_path):
    learned("two-loop").save(path := tmp_path / "agent.npz")
    content = path.read_bytes()
    for broken in (b"", content[:-200], content[:9000] + bytes(50) + content[9050:]):
        path.write_bytes(broken)
        with pytest.raises(InputError, match="damaged"):
            Agent.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_the_general_agent_keeps_up_with_the_lookahead_on_new_networks(seed):
    scenario = random_scenario(UNSEEN + seed, loops=3 + 4 * seed)
    agent, planned = compare(
        scenario, {"general": "general", "plan": Lookahead(scenario, width=16)}, episodes=30
    ).results
    assert agent.cost <= 1.08 * planned.cost


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stmpc/Practice00-v1", "fragile"])
def test_a_general_agent_gets_the_cost_of_its_own_weights(name):
    """With no weights at all, each wait scores alike, and the first feasible one is taken."""
    stored = general("two-loop")._stored
    blank = Agent(**vars(stored) | {"layers": [(0 * weight, 0 * bias) for weight, bias in stored.layers]})
    layout = ObservationLayout(Scenario.load(name))
    rows = {"blank": blank, "shortest": lambda seen: layout.decode(seen).mask.argmax()}
    agent, shortest = compare(name, rows, episodes=2).results
    assert agent.cost == shortest.cost
