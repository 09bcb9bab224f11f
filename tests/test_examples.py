"""The manual's examples and the scripts run as written, but for shorter training, tuning and scoring."""

import ast
import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import gymnasium as gym
import joblib
import nbformat
import pytest
from nbclient import NotebookClient

from stmpc_gym.benchmark import Entry, WithEnv, challenge, compare
from stmpc_gym.benchmark._challenge.baselines import baseline_costs
from stmpc_gym.benchmark._challenge.rounds import ROUNDS, plan_runs
from stmpc_gym.benchmark._challenge.source import read_source
from stmpc_gym.sb3._learner import SB3Learner

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
ENTRIES = sorted(
    {path.stem for path in ROOT.glob("train/*.py") if "\nTRACK = " in path.read_text(encoding="utf-8")}
)
RESULTS = sorted(ROOT.glob("baselines/results/*/*/entry.json"))
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_script(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / name), run_name="__main__")


@pytest.mark.example
@pytest.mark.parametrize(
    "page",
    [page for page, text in PAGES.items() if re.search("^(```python|stmpc-gym )", text, re.M)],
    ids=lambda p: p.name,
)
@pytest.mark.usefixtures("rough_tuning", "runs_in_this_process")
def test_the_examples_run(page, cli, monkeypatch):
    monkeypatch.setattr(SB3Learner, "default_steps", lambda scenarios: 4096)
    namespace = {}
    for language, code in BLOCK.findall(PAGES[page]):
        if language == "python":
            exec(code, namespace)
            if named := re.match(r"# (\w+\.py)", code):
                Path(named[1]).write_text(code)
        elif language == "toml":
            Path(code.split("\n")[0].removeprefix("# ")).write_text(code)
        else:
            for command in re.findall("^stmpc-gym (.*)", code, re.MULTILINE):
                status, _, errors = cli(*shlex.split(command, comments=True))
                assert status == 0, errors


@pytest.mark.example
def test_the_tutorial_runs_and_what_it_says_holds(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)

    def pictures():
        return sum("image/png" in out.get("data", {}) for c in notebook.cells for out in c.get("outputs", []))

    saved = pictures()
    for cell in notebook.cells:
        cell.source = cell.source.replace("episodes=1000", "episodes=200")
    notebook.cells.append(nbformat.v4.new_code_cell("print({r.policy: r.cost for r in report.results})"))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    cost = ast.literal_eval(notebook.cells[-1].outputs[0].text)
    assert pictures() == saved == 4
    assert cost["my rule"] < cost["noise-aware"] < cost["best-periodic"] < 0.7 * cost["mpc"]
    assert [cost["my agent"], cost["my rule"]] == pytest.approx([cost["lookahead"]] * 2, rel=0.01)


@pytest.mark.parametrize("env_id", ["stmpc/TwoLoop-v2", "stmpc/Gusty-v2"])
def test_the_manuals_classes_work_on_other_tasks_and_on_single_observations(env_id):
    namespace, env = {}, gym.make(env_id)
    for _, code in BLOCK.findall(PAGES[ROOT / "docs" / "own-scheduler.md"]):
        if "\nclass " in f"\n{code}":
            exec(code.partition("\nprint(")[0], namespace)
    observation, _ = env.reset(seed=0)
    for name in ("Greedy", "Wary"):
        assert namespace[name](env.unwrapped.scenario).predict(observation)[0] in env.action_space


@pytest.mark.example
def test_the_paper_script_gives_the_numbers_in_the_docs(tmp_path, monkeypatch, capsys):
    run_script(monkeypatch, "baselines/paper.py", tmp_path)
    tables = capsys.readouterr().out.strip().split("\n\n")
    assert [table in PAGES[ROOT / "docs" / "paper.md"] for table in tables] == [True, True]
    assert {path.name for path in tmp_path.iterdir()} == {
        path.name for path in ROOT.glob("baselines/results/paper/*")
    }


def leaderboard():
    return runpy.run_path(str(ROOT / "baselines/leaderboard.py"))["main"].__globals__


@pytest.mark.example
def test_the_leaderboard_script_resumes(tmp_path, runs_in_this_process, rough_tuning):
    script = leaderboard()
    script.update(
        EPISODES={"two-loop": 20, "balance": 3},
        ROWS=["mpc", "best-periodic", "learned"],
        STRONG=["best-periodic"],
        LONG_EPISODES={"integrator": 2},
        OTHERS={"swing-up": (2, ["pumping"])},
        STOCK={"PPO": script["STOCK"]["PPO"]},
        STEPS=100,
        SEEDS=1,
        polling_section=lambda *_: [],
        STANDARD=script["STANDARD"] | {"tracking": range(2)},
        Parallel=lambda jobs: joblib.Parallel(1),
        AIDED=script["AIDED"][:1],
        AIDED_STEPS=4096,
        challenge=lambda *given, jobs, **more: challenge(*given, **more, episodes=2),
    )
    script["main"](tmp_path, tmp_path / "work")
    page = (tmp_path / "leaderboard.md").read_text(encoding="utf-8")
    assert "| best-periodic | 1.00 | 1.00 |" in page
    assert "| stock PPO |" in page
    tried = [Entry.load(path) for path in tmp_path.glob("work/aid-?")]
    assert len({each.digest for each in tried}) == 4
    assert len({each.runs[0].cost for each in tried}) >= 3  # after one update, two agents may still act alike
    script["scored"] = lambda *_: pytest.fail("it was computed again")
    script["main"](tmp_path, tmp_path / "work")
    assert (tmp_path / "leaderboard.md").read_text(encoding="utf-8") == page


@pytest.mark.example
def test_the_leaderboards_section_on_polling(tmp_path):
    script = runpy.run_path(str(ROOT / "baselines/polling.py"))["section"].__globals__
    small = {"NAMES": ["fragile"], "SEEDS": {"fragile": range(4)}, "BOOKING": ["mpc", "noise-aware"]}
    script.update(small, PPO_STEPS=100, PPO_SEEDS=1, tuning_cost=lambda cycle: -len(cycle.order))
    text = "\n".join(script["section"](tmp_path, lambda name, compute: compute(), leaderboard()["cost"]))
    costs = {
        " ".join(row[:2]): float(row[2]) for row in re.findall(r"\| (.+?) \| (\w+) \|.*\| ([\d.]+) ±", text)
    }
    assert (
        costs["event-triggered predict"]
        < costs["polled predict"]
        < costs["booked hold"]
        < costs["periodic hold"]
    )
    assert costs["polled predict"] < costs["periodic predict"] < costs["polled, stock PPO predict"]
    assert "`noise-aware` on `fragile`" in text
    assert (tmp_path / "polling.png").stat().st_size


def test_the_leaderboards_challenge_table_is_that_of_the_entries_files(tmp_path):
    page = (ROOT / "baselines/results/leaderboard.md").read_text(encoding="utf-8")
    (tmp_path / "leaderboard.md").write_text(page.replace("| model-free |", "| stale |"), encoding="utf-8")
    leaderboard()["main"](tmp_path, tmp_path / "work", ["challenge"])
    assert (tmp_path / "leaderboard.md").read_text(encoding="utf-8") == page


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: "/".join(path.parts[-3:-1]))
def test_each_entrys_result_is_standard_and_is_of_its_file(path):
    result, name = Entry.load(path), path.parent.name
    source, rules = read_source(ROOT / f"train/{name}.py"), ROUNDS[result.round]
    assert (result.name, result.standard, result.digest) == (name, True, source.digest)
    assert f'TRACK = "{result.track}"'.encode() in source.files[source.name]
    assert {run.key for run in result.runs} == {plan.key for plan in plan_runs(rules)}
    assert all(run.decisions <= 1.05 * run.steps for run in result.runs)
    assert json.loads(path.read_bytes())["score"] == pytest.approx(result.score)
    for env_id, task in list(rules.tasks.items())[:4]:  # a file cannot bring baselines of its own
        own = baseline_costs(env_id, "periodic", task.episodes[:3])
        assert result.baselines[env_id]["periodic"][:3] == pytest.approx(own, rel=0.01)
    for env_id, baselines in Entry.load(RESULTS[0]).baselines.items():
        for baseline, costs in baselines.items():
            assert sum(result.baselines[env_id][baseline]) == pytest.approx(sum(costs), rel=0.01)


@pytest.mark.example
@pytest.mark.parametrize("name", ENTRIES)
def test_each_entry_runs(name, tmp_path, runs_in_this_process):
    for module in re.findall(r"^(?:import|from) (\w+)", (ROOT / f"train/{name}.py").read_text("utf-8"), re.M):
        pytest.importorskip(module)
    asked = {"steps": 4096, "seeds": 1, "episodes": 2, "ids": "unseen-04"}
    asked["round"] = next((path.parts[-3] for path in RESULTS if path.parent.name == name), "unseen")
    asked["settings"] = {"networks": 4} if name == "general" else None
    result = challenge(ROOT / f"train/{name}.py", tmp_path, **asked)
    assert all(4000 <= run.decisions <= 4300 for run in result.runs)


@pytest.mark.example
@pytest.mark.parametrize(
    ("name", "arguments", "row"),
    [
        ("torch_ppo", [8192], "torch-ppo"),
        ("independent", [8], "independent"),
    ],
)
@pytest.mark.usefixtures("rough_tuning")
def test_the_training_scripts(name, arguments, row, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stmpc_gym.benchmark._compare.episode_seeds", lambda *_: range(10))
    with joblib.parallel_config("threading"):  # new processes would each import torch
        run_script(monkeypatch, f"train/{name}.py", *arguments)
    assert re.search(rf"^{row} +\d", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.example
def test_the_swing_up_script_learns_and_its_weights_load(tmp_path, monkeypatch):
    script = runpy.run_path(str(ROOT / "train/swing_up.py"))
    script["learn"].__globals__.update(EPISODES=32, BATCH=512)
    untrained, trained = (script["learn"](rounds, 0) for rounds in (0, 12))
    script["torch"].save(trained.actor.state_dict(), tmp_path / "weights.pt")
    loaded = script["Learned"](tmp_path / "weights.pt")
    before, after = compare(
        "swing-up",
        {name: WithEnv(each, script["make_env"]) for name, each in (("a", untrained), ("b", loaded))},
        episodes=30,
    ).results
    assert after.cost < 0.85 * before.cost
