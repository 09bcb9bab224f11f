import json
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

from stmpc_gym import InputError, Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.learning import train
from stmpc_gym.policies import Agent
from stmpc_gym.sb3 import export
from stmpc_gym.sb3._settings import hyperparameters_for_new_run, rollout_steps
from stmpc_gym.scenario import random_scenario
from tests.real import KEYS, SWING
from tests.support import any_action, make, play

SHORT = Scenario.load("two-loop").override(horizon=40)


def curve(run, seed=0):
    return json.loads((run / f"seed-{seed}" / "curve.json").read_text())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    train(SHORT, folder := tmp_path_factory.mktemp("run"), steps=8192, seeds=[0, 1])
    return folder


@pytest.mark.parametrize("steps", [1000, 4096, 5000, 8000, 10_000])
@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.8])
def test_a_short_run_keeps_a_whole_update_after_its_imitation(steps, share):
    imitated = int(share * steps)
    chosen = hyperparameters_for_new_run([SHORT], "ppo", steps, {"imitation_steps": imitated})
    unit = rollout_steps("ppo", chosen)
    assert steps // unit > np.ceil(imitated / unit)


@pytest.mark.slow
@pytest.mark.draws
def test_a_short_run_beats_the_untrained_agent_and_the_mpc(tmp_path):
    (agent,) = train("two-loop", tmp_path, steps=40_000, hyperparameters={"imitation_steps": 0})
    costs = curve(tmp_path)["costs"]
    report = compare("two-loop", {"agent": agent, "mpc": "mpc"}, episodes=300)
    assert min(costs) < 0.7 * costs[0]
    assert report["agent"].vs_mpc.difference_ci[1] < -0.25 * report["mpc"].cost
    assert curve(tmp_path)["steps"][-1] <= 40_000
    assert list(tmp_path.glob("seed-0/tensorboard/events.*"))
    assert (tmp_path / "learning-curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "algorithm", "options"),
    [
        ("maskable-ppo", MaskablePPO, {"shield": True, "hyperparameters": {"imitation_steps": 2048}}),
        ("ppo", PPO, {"control": "noise-aware", "hyperparameters": {"net_arch": [16]}}),
        ("dqn", DQN, {}),
    ],
)
def test_the_export_gives_the_models_actions(tmp_path, algo, algorithm, options):
    train(SHORT, tmp_path, algo=algo, steps=12_288, **options)
    agent, model = Agent.load(tmp_path / "seed-0/agent.npz"), algorithm.load(tmp_path / "seed-0/model.zip")
    env = make(SHORT, control=agent.control, shield=agent.shield)
    steps = [step for seed in range(20) for step in play(env, any_action(env, seed), seed)[0]]
    observations = np.array([step[0] for step in steps])
    masks = np.array([step[1]["action_mask"] for step in steps])
    expected, _ = model.predict(
        observations, deterministic=True, **({"action_masks": masks} if agent.shield else {})
    )
    assert len(set(expected)) > 1
    np.testing.assert_array_equal(agent.predict(observations)[0], expected)
    np.testing.assert_array_equal(export(model, tmp_path / "again.npz").predict(observations)[0], expected)
    from_zip, from_run = compare(SHORT, [tmp_path / "seed-0/model.zip", tmp_path], episodes=5).results
    assert (from_zip.cost, from_zip.control, from_zip.shield) == (
        from_run.cost,
        agent.control.name,
        agent.shield,
    )


def test_a_run_is_compared_over_its_seeds_without_its_zips(run, tmp_path, cli):
    shutil.copytree(run, tmp_path / "run")
    for path in tmp_path.glob("run/*/model.zip"):
        path.write_bytes(b"never opened")
    code, out, _ = cli(
        "benchmark", "two-loop", "--horizon=40", "--policy=run", "--episodes=30", "--format=json"
    )
    results = {result["policy"]: result for result in json.loads(out)["results"]}
    agent = results.pop("run")
    best = min((r for r in results.values() if r["policy"] != "learned"), key=lambda r: r["cost"])
    assert (code, len(agent["training_seeds"]["costs"])) == (0, 2)
    assert agent["vs_best_baseline"]["against"] == best["policy"]
    assert agent["vs_best_baseline"]["difference"] == pytest.approx(agent["cost"] - best["cost"])


@pytest.mark.slow
def test_workers_train_the_same_agents(run, tmp_path, cluster):
    from distributed import Client

    with Client(cluster), joblib.parallel_config("dask"):
        train(SHORT, tmp_path / "jobs", steps=8192, seeds=[0, 1], jobs=2)
    train(SHORT, tmp_path / "cluster", steps=8192, seeds=[0, 1], scheduler=cluster)
    assert curve(run, 0) != curve(run, 1)
    for seed in (0, 1):
        assert curve(tmp_path / "jobs", seed) == curve(tmp_path / "cluster", seed) == curve(run, seed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "holds a training run"),
        ({"resume": True, "algo": "dqn"}, "started with algo maskable-ppo"),
        ({"resume": True, "hyperparameters": {"gamma": 0.5}}, "started with gamma"),
        ({"overwrite": True, "hyperparameters": {"gama": 0.5}}, 'Did you mean "gamma"'),
        ({"overwrite": True, "hyperparameters": {"gamma": 2}}, "gamma is 2"),
        ({"overwrite": True, "shield": True, "control": "noise-aware"}, "stability proof"),
        ({"overwrite": True, "seeds": [1, 1]}, "each once"),
        ({"overwrite": True, "steps": 5}, "one update takes"),
        ({"overwrite": True, "steps": 5000, "hyperparameters": {"imitation_steps": 5000}}, "leave none"),
    ],
)
def test_a_refused_command_leaves_the_run_as_it_was(run, options, message):
    before = files(run)
    with pytest.raises(InputError, match=message):
        train(SHORT, run, **options)
    assert before == files(run)


def test_a_finished_run_can_be_extended_or_replaced(run, tmp_path):
    shutil.copytree(run, tmp_path, dirs_exist_ok=True)
    train(SHORT, tmp_path, resume=True, steps=12_288)
    assert curve(tmp_path)["steps"] == [*curve(run)["steps"], 12_288]
    (tmp_path / "notes.txt").write_text("mine")
    train(SHORT, tmp_path, overwrite=True, steps=256)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "learning-curve.png",
        "notes.txt",
        "run.json",
        "seed-0",
    ]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("name", "code", "workers"), [("SIGINT", 130, ""), ("SIGKILL", -9, "--seed=0 --seed=1 --jobs=2")]
)
def test_resume_goes_on_from_the_last_checkpoint(tmp_path, name, code, workers):
    arguments = f"-m stmpc_gym train two-loop --horizon=40 --steps=16384 {workers} --out"
    command = [sys.executable, *arguments.split(), tmp_path]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not (
            list(tmp_path.glob("seed-0/curve.json")) and curve(tmp_path)["steps"][-1]
        ):
            time.sleep(0.02)
        process.send_signal(getattr(signal, name))
    before = curve(tmp_path)
    assert (process.returncode, before["finished"]) == (code, False)
    train(SHORT, tmp_path, resume=True)
    after = curve(tmp_path)
    assert after["costs"][: len(before["costs"])] == before["costs"]
    assert (after["steps"], after["finished"]) == (list(range(0, 16385, 4096)), True)


@pytest.mark.slow
def test_an_agent_trained_on_several_scenarios_fits_any(tmp_path):
    scenarios = [random_scenario(seed, loops=3).override(horizon=30) for seed in range(2)]
    own = {"imitation_steps": 4096, "n_envs": 32, "batch_size": 512}
    (agent,) = train(scenarios, tmp_path, steps=8192, hyperparameters=own)
    new = random_scenario(5, loops=6, channels=2).override(horizon=30)
    run, random = compare(new, [tmp_path, "random"], episodes=30).results
    assert run.cost < 0.8 * random.cost
    from_zip, exported = compare(
        agent.scenario, [tmp_path / "seed-0/model.zip", tmp_path], episodes=3
    ).results
    assert from_zip.cost == pytest.approx(exported.cost)
    with pytest.raises(InputError, match="another scenario"):
        train(scenarios[0], tmp_path, resume=True)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
def test_a_real_plant_with_a_users_function_trains_and_its_agent_loads(tmp_path):
    keys = KEYS | {"initial_variance": None, "impulse_probability": 0.1}
    scenario = Scenario(
        [replace(SWING, **keys), replace(SWING, **keys | {"first_slot": 0})], slot_seconds=0.05, horizon=30
    )
    (agent,) = train(scenario, tmp_path, steps=4096)
    train(scenario, tmp_path, resume=True)
    costs = compare(scenario, {"agent": agent, "zip": tmp_path / "seed-0/model.zip"}, episodes=3).results
    assert costs[0].cost == pytest.approx(costs[1].cost)


def test_any_name_of_gains_can_be_trained_under(tmp_path):
    (agent,) = train(SHORT, tmp_path / "run", steps=256, control="periodic:3,2")
    assert agent.control.periods == (3, 2)
    with pytest.raises(InputError, match="unknown control"):
        train(SHORT, tmp_path / "other", control="mcp")
    assert not (tmp_path / "other").exists()


@pytest.mark.slow
def test_a_resumed_run_keeps_its_gains_though_others_would_now_be_chosen(tmp_path, monkeypatch):
    settings = {"steps": 4096, "seeds": [0, 1]}
    before = train(SHORT, tmp_path, **settings)[0].control.periods
    shutil.rmtree(tmp_path / "seed-0")  # as if it had not started
    monkeypatch.setattr("stmpc_gym.design._shared_gains.terminal_periods", lambda *_: (5, 5))
    assert [agent.control.periods for agent in train(SHORT, tmp_path, resume=True)] == [before] * 2
    assert train(SHORT, tmp_path, overwrite=True, **settings)[0].control.periods == (5, 5) != before


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"torn")])
def test_resume_without_a_sound_checkpoint_touches_nothing(run, tmp_path, damage):
    shutil.copytree(run, tmp_path, dirs_exist_ok=True)
    damage(tmp_path / "seed-0/checkpoint.pt")
    before = files(tmp_path)
    with pytest.raises(InputError, match="move its folder away and resume again"):
        train(SHORT, tmp_path, resume=True)
    assert files(tmp_path) == before


def test_a_run_stays_whole_until_its_replacement_is(run, tmp_path, monkeypatch):
    shutil.copytree(run, tmp_path, dirs_exist_ok=True)
    before = files(tmp_path)

    def interrupt(*_):
        with pytest.raises(InputError, match="another process is writing"):
            train(SHORT, tmp_path, seeds=5, steps=256, overwrite=True)
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr("stmpc_gym.learning._review._baselines", interrupt)
        train(SHORT, tmp_path, seeds=3, steps=256, overwrite=True)
    assert before.items() <= files(tmp_path).items() and len(Agent.load_run(tmp_path)) == 2
    train(SHORT, tmp_path, overwrite=True, resume=True)
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == ["seed-3"]


@pytest.mark.slow
def test_without_validation_the_last_checkpoint_is_kept_and_an_id_brings_its_gains(cli):
    command = ["train", "stmpc/Fragile-v2", "--out", "run", "--set", "validation_episodes=0"]
    assert cli(*command, "--steps", 8192)[0] == 0
    first = Agent.load("run/seed-0/agent.npz")
    status, printed, told = cli(*command, "--steps", 16384, "--resume", "--format", "json")
    assert json.loads(printed)["seeds"] == [
        {"seed": 0, "steps": 16384, "best_at": 16384, "validation_cost": None, "flags": []}
    ]
    assert (status, "curve" in told, curve(Path("run"))["costs"]) == (0, False, [])
    last = Agent.load("run/seed-0/agent.npz")
    assert last.control.periods == (6, 6, 8, 8, 6, 5)
    assert not np.array_equal(first._stored.layers[0][0], last._stored.layers[0][0])
    assert (
        "validation_episodes (or 0 for none)" in cli(*command[:-1], "validation_episodes=1", "--overwrite")[2]
    )


TINY = {"steps": 256, "hyperparameters": {"validation_episodes": 0}}


@pytest.mark.slow
def test_only_what_run_json_lists_is_replaced(tmp_path):
    theirs = [tmp_path / name for name in ("seed-42/results.csv", "seed-1/notes.txt", ".new-run/notes.txt")]
    for path in theirs:
        path.parent.mkdir()
        path.write_text("theirs")
    train(SHORT, tmp_path, seeds=[1, 2], **TINY)
    train(SHORT, tmp_path, seeds=0, overwrite=True, **TINY)
    assert [path.read_text() for path in theirs] == ["theirs"] * 3
    assert [path.name for path in (tmp_path / "seed-1").iterdir()] == ["notes.txt"]
    assert not (tmp_path / "seed-2").exists()


@pytest.mark.parametrize("name", ["run.json", "learning-curve.png", "seed-0/model.zip"])
def test_a_file_of_the_users_is_not_replaced_for_its_name(tmp_path, name):
    (tmp_path / "seed-0").mkdir()
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=f"{name}.*choose another folder"):
        train(SHORT, tmp_path, overwrite=True, **TINY)
    assert (tmp_path / name).read_text() == "{}"
