import gc
import os
import signal
import sys
from contextlib import contextmanager, redirect_stdout
from functools import cache
from importlib.metadata import packages_distributions
from types import SimpleNamespace

# Before NumPy loads: the tests already run on several processes, and their matrices are tiny.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, Phase, settings

from stmpc_gym.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    phases=[Phase.explicit, Phase.generate],  # a failing network is no easier to read for being shrunk
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

installed_packages = cache(packages_distributions)  # it reads every package's list of files
gc.set_threshold(50_000)  # with PyTorch and numba loaded, each full collection is slow


def pytest_collection_modifyitems(items):
    """While one worker runs what needs no compiled kernel, the other compiles it for both."""
    items.sort(key=lambda item: not item.get_closest_marker("first"))


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """What an earlier run tuned is not taken for granted. This run's workers share what they tune."""
    own = tmp_path_factory.getbasetemp()
    os.environ["XDG_CACHE_HOME"] = str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache")


@pytest.fixture(scope="session", autouse=True)
def hear_ctrl_c():
    """A shell that runs the tests in the background has them ignore Ctrl-C, which children would inherit."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def no_learning_curve(request, monkeypatch):
    """Drawing it takes longer than a short run does."""
    if not any(map(request.node.get_closest_marker, ("draws", "example"))):
        monkeypatch.setattr("stmpc_gym.learning._review.learning_curve", lambda *_: None)
        monkeypatch.setattr("stmpc_gym.learning._review.png", lambda _: b"")


@pytest.fixture
def rough_tuning(monkeypatch):
    """For tests that hold for any tuned choice: a tenth of the work, and nothing kept for other tests."""
    from stmpc_gym.policies import _tuning

    usual = _tuning.tuning_sample
    monkeypatch.setattr(_tuning, "tuning_sample", lambda scenario, work: usual(scenario, work / 10))
    monkeypatch.setattr("stmpc_gym.scenario._derived._store", cache(lambda identity, horizon: {}))
    monkeypatch.setattr("stmpc_gym.scenario._derived._folder", lambda: None)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder. Returns the exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def cluster():
    """The address of a Dask cluster on loopback: one process with two threads."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0"
    ) as local:
        yield local.scheduler_address


@pytest.fixture
def runs_in_this_process(monkeypatch):
    """A challenge's run takes seconds to start. This runs its program here, for the tests of all else."""
    from stmpc_gym._support import watch
    from stmpc_gym.benchmark._challenge import launch, logbook, referee, run

    @contextmanager
    def process(book):
        with (
            monkeypatch.context() as patch,
            (book.folder / "output").open("w") as output,
            redirect_stdout(output),
        ):
            patch.setenv(logbook.VARIABLE, str(book.folder))
            patch.setenv(watch.VARIABLE, "stmpc_gym.benchmark._challenge.recorder:Recorder")
            patch.setattr(run, "end_with", lambda *_, **__: None)
            patch.setattr(run, "packages_distributions", installed_packages)
            patch.setattr(sys, "path", list(sys.path))
            watch.watcher.cache_clear()
            try:
                run.main()
            finally:
                watch.watcher.cache_clear()
                for name in book.order().files:
                    sys.modules.pop(name.removesuffix(".py"), None)
        yield SimpleNamespace(poll=lambda: 0, returncode=0)

    monkeypatch.setattr(referee, "_process", process)
    monkeypatch.setattr(referee, "_POLL", 0)
    monkeypatch.setattr(launch, "in_background", lambda call: call)  # or the baselines would be watched
    monkeypatch.setattr("stmpc_gym._plots.style.png", lambda figure, dpi=0: b"")
