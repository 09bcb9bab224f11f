"""The README's and the docs' examples, and the scripts, run as written but for shorter training."""

import importlib
import re
import runpy
import shlex
import sys
from pathlib import Path

import gymnasium as gym
import joblib
import pytest

from stmpc_gym.benchmark import compare
from stmpc_gym.sb3 import _hyperparameters
from stmpc_gym.scenario._document import LOOP_KEYS, SCENARIO_KEYS

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_script(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / name), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page, text in PAGES.items() if re.search("^(```python|stmpc-gym )", text, re.M)],
    ids=lambda p: p.name,
)
def test_the_examples_run(page, cli, monkeypatch):
    monkeypatch.setattr(_hyperparameters, "default_steps", lambda scenarios: 4096)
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


@pytest.mark.parametrize("env_id", ["stmpc/TwoLoop-v1", "stmpc/Gusty-v1"])
def test_the_manuals_classes_work_on_other_tasks_and_on_single_observations(env_id):
    namespace, env = {}, gym.make(env_id)
    for _, code in BLOCK.findall(PAGES[ROOT / "docs" / "own-scheduler.md"]):
        if "\nclass " in f"\n{code}":
            exec(code.partition("\nprint(")[0], namespace)
    observation, _ = env.reset(seed=0)
    for name in ("Greedy", "Wary"):
        assert namespace[name](env.unwrapped.scenario).predict(observation)[0] in env.action_space


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall("^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_key():
    page = PAGES[ROOT / "docs" / "scenarios.md"]
    assert [key for key in (*SCENARIO_KEYS, *LOOP_KEYS) if not re.search(f"`{key}`|{key} =", page)] == []


@pytest.mark.slow
def test_the_paper_script_gives_the_numbers_in_the_docs(tmp_path, monkeypatch, capsys):
    run_script(monkeypatch, "baselines/paper.py", tmp_path)
    tables = capsys.readouterr().out.strip().split("\n\n")
    assert [table in PAGES[ROOT / "docs" / "paper.md"] for table in tables] == [True, True]
    assert {path.name for path in tmp_path.iterdir()} == {
        path.name for path in ROOT.glob("baselines/results/paper/*")
    }


def test_the_readme_repeats_the_leaderboard():
    headline = re.search(r"^\| policy .*?\n\n", PAGES[ROOT / "README.md"], re.MULTILINE | re.DOTALL)[0]
    leaderboard = (ROOT / "baselines/results/leaderboard.md").read_text(encoding="utf-8")
    assert set(headline.splitlines()) <= set(leaderboard.splitlines())


def test_the_reference_has_every_public_name_and_no_other():
    sections = [part.partition("\n") for part in PAGES[ROOT / "docs" / "reference.md"].split("\n## ")[1:]]
    listed = {
        module: set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\| `[^|]*", text, re.MULTILINE))))
        for module, _, text in sections
    }
    packages = [
        "stmpc_gym",
        *(f"stmpc_gym.{p.parent.name}" for p in ROOT.glob("stmpc_gym/[a-z]*/__init__.py")),
    ]
    assert listed == {package: set(importlib.import_module(package).__all__) for package in packages}


def test_the_leaderboard_script_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "baselines")
    script = runpy.run_path(str(ROOT / "baselines/leaderboard.py"))["main"].__globals__
    script.update(
        EPISODES={"two-loop": 20, "balance": 3},
        ROWS=["mpc", "best-periodic", "learned"],
        STRONG=["best-periodic"],
        LONG_EPISODES={"integrator": 2},
        LEARNING={"two-loop": 10},
        STOCK=script["STOCK"][-1:],
        AIDS=script["AIDS"][2:3],
        OTHERS={"swing-up": (2, 0, ["pumping"])},
        BOXED=script["BOXED"][:1],
        STEPS=100,
        SEEDS=1,
        Parallel=lambda jobs: joblib.Parallel(1),
    )
    script["main"](tmp_path, tmp_path / "work")
    page = (tmp_path / "leaderboard.md").read_text(encoding="utf-8")
    assert "| best-periodic | 1.00 | 1.00 |" in page
    assert "| MaskablePPO | features, advantage |" in page
    assert "| stock PPO |" in page
    script["scored"] = lambda *_: pytest.fail("it was computed again")
    script["main"](tmp_path, tmp_path / "work")
    assert (tmp_path / "leaderboard.md").read_text(encoding="utf-8") == page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments", "row"),
    [
        ("maskable_ppo", [4096], "maskable-ppo"),
        ("ppo", [4096], "ppo"),
        ("dqn", [4096], "dqn"),
        ("recurrent", [2048], "recurrent"),
        ("general", [4096, 2], "general"),
        ("compare_algorithms", [4096, 1], "dqn"),
    ],
)
def test_the_training_scripts(name, arguments, row, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stmpc_gym.benchmark._compare.episode_seeds", lambda *_: range(10))
    with joblib.parallel_config("threading"):  # new processes would each import torch
        run_script(monkeypatch, f"train/{name}.py", *arguments)
    assert re.search(rf"^{row} +\d", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.slow
def test_the_swing_up_script_learns_and_its_weights_load(tmp_path, monkeypatch):
    script = runpy.run_path(str(ROOT / "train/swing_up.py"))
    script["learn"].__globals__.update(EPISODES=32, BATCH=512)
    untrained, trained = (script["learn"](rounds, 0) for rounds in (0, 12))
    script["torch"].save(trained.actor.state_dict(), tmp_path / "weights.pt")
    loaded = script["Learned"]("swing-up", tmp_path / "weights.pt")
    before, after = compare("swing-up", {"a": untrained, "b": loaded}, episodes=30).results
    assert after.cost < 0.85 * before.cost
