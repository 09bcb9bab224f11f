import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from stmpc_gym import Loop, Scenario
from stmpc_gym.scenario import BUILTIN_SCENARIOS


@pytest.mark.slow
def test_the_default_benchmark(cli):
    code, out, _ = cli("benchmark", "--episodes", 20, "--format", "json", "--out", "results")
    report = json.loads(out)
    assert (code, report["scenario"], report["episodes"], report["seed"]) == (0, "two-loop", 20, 0)
    names = {result["policy"] for result in report["results"]}
    assert names >= {
        "mpc",
        "periodic:2",
        "round-robin",
        "best-periodic",
        "noise-aware",
        "lookahead",
        "learned",
    }
    for result in report["results"]:
        assert result.keys() >= {"control", "cost", "cost_ci", "control_cost", "sampling_cost", "diverged"}
        assert result["loops"][1].keys() >= {"name", "control_cost", "mean_interval"}
    assert {path.suffix for path in Path("results").iterdir()} == {".json", ".csv", ".md", ".png", ".toml"}
    assert cli("benchmark", "--out", "results")[0] == 2
    assert json.loads(Path("results/report.json").read_text()) == report
    assert cli("benchmark", "--policy", "mpc", "--out", "results", "--overwrite")[0] == 0


@pytest.mark.parametrize("form", ["table", "json", "csv", "markdown"])
@pytest.mark.parametrize(
    "command",
    [
        "benchmark paper-two-loop --policy mpc --policy periodic:4,2 --episodes 1",
        "sweep two-loop --alpha 0 --alpha 5 --episodes 2",
        "design paper-two-loop",
        "simulate paper-two-loop",
        "scenarios",
    ],
)
def test_every_format(cli, command, form):
    code, out, _ = cli(*command.split(), "--format", form)
    assert code == 0
    if form == "json":
        assert json.loads(out)
    elif form == "csv":
        assert {row["format_version"] for row in csv.DictReader(io.StringIO(out))} in ({"1"}, {"2"})
    else:
        assert ("| --- |" in out) == (form == "markdown")


def test_design_writes_tables_that_a_controller_can_use(cli):
    assert "Noise and packet loss are outside the proof" in " ".join(
        cli("design", "paper-single", "--out", "t.json")[1].split()
    )
    design = json.loads(Path("t.json").read_text())
    (loop,), x, waits = design["loops"], np.array([2.0]), []
    for _ in range(4):
        best = np.argmin(loop["alpha"] / np.array(loop["waits"]) + np.array(loop["P"]) @ x @ x)
        waits.append(loop["waits"][best])
        x = x - waits[-1] * np.array(loop["L"][best]) @ x
    assert (design["period"], design["lower_bound"], waits) == (5, pytest.approx(0.2 / 25), [1, 2, 5, 5])


@pytest.mark.slow
def test_the_trace_adds_up_to_the_benchmarks_cost(cli):
    arguments = "lossy", "--policy", "round-robin", "--seed", 3
    cli("simulate", *arguments)
    cli("simulate", *arguments, "--loop", "servo")
    rows = list(csv.DictReader(io.StringIO(Path("episode-2/trace.csv").read_text())))
    (result,) = json.loads(cli("benchmark", *arguments, "--episodes", 1, "--format", "json")[1])["results"]
    assert sum(
        float(row["control_cost"]) + float(row["sampling_cost"]) for row in rows
    ) / 200 == pytest.approx(result["cost"])
    assert Path("episode-1/episode.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", BUILTIN_SCENARIOS)
def test_a_printed_scenario_loads(cli, name):
    Path("mine.toml").write_text(cli("scenarios", name)[1])
    assert Scenario.load("mine.toml") == Scenario.load(name)


def test_a_policy_can_be_imported(cli):
    Path("my_scheduler.py").write_text("def longest(observation):\n    return 4\n")
    names = "--policy=my_scheduler:longest", "--policy=stmpc_gym.policies:RoundRobin"
    results = json.loads(cli("benchmark", *names, "--episodes=2", "--format=json")[1])["results"]
    assert [round(result["mean_interval"]) for result in results] == [5, 2]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("benchmark twoloop", 'Did you mean "two-loop"'),
        ("benchmark missing.toml", "no such file"),
        ("benchmark --policy periodic:1", "cannot fit the network"),
        ("benchmark --episodes 0", "episodes is 0"),
        ("benchmark --seed -1", "seed is -1"),
        ("benchmark --alpha nan", "alpha is nan"),
        ("benchmark --policy .", "not a training run"),
        ("benchmark --format xml", "--format"),
        ("sweep two-loop --period 9", "not among its waits"),
        ("simulate two-loop --policy periodic:2 --shield", "stability proof"),
        ("simulate two-loop --loop integrater", 'Did you mean "integrator"'),
        ("design congested --max-wait 7", "more loops than the network can carry"),
        ("train two-loop --out run --algo sac", "unknown algorithm"),
        ("train two-loop --out run --set gamma", "KEY=VALUE"),
        ("train two-loop --out run --resume", "no training run to resume"),
    ],
)
def test_a_mistake_is_one_message_and_exit_code_2(cli, command, message):
    code, out, err = cli(*command.split())
    assert (code, out) == (2, "")
    assert message in err
    assert not list(Path().iterdir())


def test_design_writes_the_format_of_the_suffix(cli):
    for suffix in ("json", "mat", "npz", "csv"):
        assert cli("design", "two-loop", "--out", f"t.{suffix}")[0] == 0
    L = np.array(json.loads(Path("t.json").read_text())["loops"][1]["L"])
    np.testing.assert_array_equal(np.load("t.npz")["L_1"], L)
    np.testing.assert_array_equal(loadmat("t.mat")["loops"][0, 1]["L"][0, 0][:, :, 2], L[2])
    assert Path("t.csv").read_text() == cli("design", "two-loop", "--format", "csv")[1]
    assert cli("design", "two-loop", "--out", "t.xlsx")[0] == 2


@pytest.mark.parametrize("name", ["rïg", "冷却 🙂"])
def test_a_name_is_whole_in_a_mat_file(cli, name):
    Scenario([Loop(1, 1, name=name)]).save("rig.toml")
    cli("design", "rig.toml", "--out", "tables.mat")
    assert loadmat("tables.mat", simplify_cells=True)["loops"]["name"] == name
    # Octave takes the stored length for a number of code units, so each letter must be one unit.
    assert name.encode("utf-32-le" if "🙂" in name else "utf-16-le") in Path("tables.mat").read_bytes()
