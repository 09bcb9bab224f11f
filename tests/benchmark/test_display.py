import re

import pytest
from rich.cells import cell_len

from stmpc_gym import Loop, Scenario
from stmpc_gym.benchmark import compare, simulate, sweep
from tests.support import FRAGILE


@pytest.mark.slow
def test_the_table_is_one_and_sorted_with_no_idle_column():
    report = compare("two-loop", episodes=20)
    _, table, _ = str(report).split("\n\n")
    header, _, *rows = table.splitlines()
    assert re.split("  +", header) == ["policy", "cost", "above the best", "control", "sampling", "mean wait"]
    ranked = [r.policy for r in sorted(report.results, key=lambda r: r.cost)]
    assert [row.split()[0].rstrip("*,") for row in rows] == ranked
    assert sum("±" in row for row in rows) == len(ranked) - 1  # two policies are identical
    assert r"| round-robin\*, periodic:2\* |" in report.to_markdown()
    assert "periodic:2" in report.to_csv() and report["periodic:2"].cost == report["round-robin"].cost
    assert "sampling" not in str(compare(report.scenario.override(alpha=0), "mpc", episodes=2))
    assert "terminal periods" in report.details()


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "benchmark --episodes 5 --details",
        "benchmark odd.toml --episodes 5 --policy mpc --policy random --policy periodic:4 --details",
        "sweep odd.toml --episodes 3",
        "design congested",
        "design odd.toml --control noise-aware",
        "simulate lossy",
        "simulate odd.toml",
        "scenarios",
        "benchmark --help",
    ],
)
def test_every_command_fits_the_terminal(cli, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "80")
    loop = Loop(**FRAGILE, name="冷却" * 40, alpha=1, noise_variance=1e-9, state_limit=1e9)
    Scenario([loop], name="long " * 30, horizon=1000).save("odd.toml")
    code, out, _ = cli(*command.split())
    assert code == 0
    assert max(map(cell_len, out.splitlines())) <= 80


def test_notebooks_get_tables_with_names_escaped():
    scenario = Scenario([Loop(1, 1)], name="<script>")
    for study in (compare(scenario, {"<b>": "mpc"}, episodes=2), sweep(scenario, [1], episodes=2)):
        page = study._repr_html_()
        assert ("<table>" in page, "&lt;script&gt;" in page, "<script>" in page, "<b>" in page) == (
            True,
            True,
            False,
            False,
        )


def test_an_episode_figure_names_what_it_shows():
    figure = simulate("factory").plot()
    names = [axes.get_ylabel().rpartition("-")[0] for axes in figure.axes[:-1:3]]
    assert len(set(names)) == 4
    assert figure.axes[-1].get_xlabel() == "time (s)"
    states, inputs, *_ = simulate("congested").plot(["servo"]).axes
    assert [text.get_text() for axes in (states, inputs) for text in axes.get_legend().texts] == [
        "angle",
        "rate",
        "voltage",
    ]
