from concurrent.futures import BrokenExecutor
from types import SimpleNamespace

import pytest
from distributed import KilledWorker

from stmpc_gym import InputError, Scenario
from stmpc_gym._support.workers import run_jobs
from stmpc_gym.benchmark import compare, sweep

SCENARIO = Scenario.load("two-loop").override(horizon=30)
POLICIES = {"mpc": "mpc", "random": "random", "lookahead": "lookahead", "function": lambda observation: 1}


def results(**workers):
    report = compare(SCENARIO, POLICIES, episodes=300, **workers)
    return report.to_dict(), sweep(SCENARIO, [0, 5], episodes=30, **workers).to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_results_do_not_depend_on_the_jobs(jobs):
    assert results(jobs=jobs) == results()


@pytest.mark.slow
def test_results_are_the_same_on_a_cluster(cluster):
    from distributed import Client, get_task_stream

    with Client(cluster, set_as_default=False) as client, get_task_stream(client) as stream:
        assert results(scheduler=cluster) == results()
    assert stream.data


@pytest.mark.parametrize(
    "workers", [{"jobs": 0}, {"jobs": 2, "scheduler": "x"}, {"scheduler": "nonsense://"}]
)
def test_bad_workers_are_refused(workers):
    with pytest.raises(InputError, match=r"jobs|Dask scheduler"):
        compare(SCENARIO, "mpc", **workers)


def test_a_killed_worker_of_a_cluster_is_reported_as_joblibs_are(cluster, monkeypatch):
    """A challenge then says how to resume."""

    def result(future):
        raise KilledWorker(future.key, SimpleNamespace(address="tcp://127.0.0.1:1"), 3)

    monkeypatch.setattr("distributed.Future.result", result)
    with pytest.raises(BrokenExecutor, match="a worker of the cluster was lost"):
        list(run_jobs([int], None, cluster))
