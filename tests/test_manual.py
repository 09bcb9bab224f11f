"""The manual is complete, and what it repeats agrees with its source."""

import re
from pathlib import Path

import pytest
import yaml

import stmpc_gym
from stmpc_gym import Scenario
from stmpc_gym._catalog.ids import SUITE, TASKS
from stmpc_gym.benchmark import compare
from stmpc_gym.scenario._files import LOOP_KEYS, SCENARIO_KEYS

ROOT = Path(__file__).parents[1]
IN_SUITE = [task.scenario for task in SUITE.values()]


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def table(page, heading):
    """The first table after the heading: by each row's first cell, its cells by their column."""
    lines = re.search(r"^\|.*?\n(?!\|)", read(page).partition(heading)[2], re.MULTILINE | re.DOTALL)[0]
    header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines.splitlines())
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def leaderboard(task):
    """Each policy's cost, as it is printed."""
    heading, column = ("Cost per slot", task) if task in IN_SUITE else (task.capitalize(), "cost per slot")
    rows = table("baselines/results/leaderboard.md", f"## {heading}")
    return {policy: row[column].split(" ±")[0] for policy, row in rows.items()}


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"])
def test_links_outside_the_site_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall("^#+ (.*)", read(target or page), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_key_is_described():
    page = read("docs/scenarios.md")
    assert [key for key in (*SCENARIO_KEYS, *LOOP_KEYS) if not re.search(f"`{key}`|{key} =", page)] == []


def test_every_public_module_is_in_the_reference():
    modules = {f"stmpc_gym.{path.parent.name}" for path in ROOT.glob("stmpc_gym/[a-z]*/__init__.py")}
    assert set(re.findall("^## (.*)", read("docs/reference.md"), re.MULTILINE)) == {"stmpc_gym", *modules}


def test_the_readme_repeats_the_leaderboard():
    whole = table("baselines/results/leaderboard.md", "## Challenge")
    rows = table("README.md", "## Results")
    assert rows == {policy: whole[policy] for policy in rows}


def test_the_page_of_tasks_repeats_the_variants_of_tracking():
    whole = table("baselines/results/leaderboard.md", "## Tracking")
    rows = table("docs/tasks.md", "costs over `best-periodic`'s")
    assert all(row.items() <= whole[policy].items() for policy, row in rows.items())


@pytest.mark.parametrize(("env_id", "name"), [(env_id, task.scenario) for env_id, task in TASKS.items()])
def test_each_task_is_listed_as_it_is_and_with_its_best_cost(env_id, name):
    row, scenario, costs = (
        table("docs/tasks.md", "#")[f"[{name}](#{name})"],
        Scenario.load(name),
        leaderboard(name),
    )
    waits = f"{scenario.waits[0]}\N{EN DASH}{scenario.waits[-1]}"
    assert list(row.values())[1:5] == [env_id, str(len(scenario.loops)), waits, f"{scenario.horizon:,}"]
    assert (row["mpc"], row["best-periodic"]) == (costs["mpc"], costs.get("best-periodic", ""))
    assert row["best known"] == costs[row["by"]] == min(costs.values(), key=float)


@pytest.mark.example
@pytest.mark.parametrize(("name", "standard"), [(task.scenario, task.episodes) for task in TASKS.values()])
def test_the_recipes_seeds_give_the_leaderboards_cells(name, standard):
    row = table("docs/recipes.md", "## Reproduce")[name]
    seed, episodes = (int(row[column].replace(",", "")) for column in ("first seed", "episodes"))
    assert range(seed, seed + episodes) == standard
    cost, printed = compare(name, "mpc", seed=seed, episodes=episodes)["mpc"].cost, leaderboard(name)["mpc"]
    assert f"{cost:.{len(printed.partition('.')[2])}f}" == printed


def test_the_citation_is_of_this_version():
    assert yaml.safe_load(read("CITATION.cff"))["version"] == stmpc_gym.__version__
