"""Each run of the challenge is a fresh process, in which an entry is an ordinary Python program."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import gymnasium as gym
import pytest

from stmpc_gym import InputError
from stmpc_gym.benchmark import Entry, EntryError, challenge
from tests.benchmark.test_challenge import FLAGS, QUICK, entry  # noqa: F401

pytestmark = pytest.mark.slow
HELPER = """
import gymnasium as gym
def walk(env_id):
    env = gym.make("stmpc_gym:" + env_id, observation="samples")
    env.reset(seed=0)
    for _ in range(30):
        env.step(0)
"""


@pytest.fixture
def write(request):
    return request.getfixturevalue("entry")


def test_on_a_cluster_an_entry_may_start_processes_import_a_helper_and_change_its_folder(write, cluster):
    Path("helper.py").write_text(HELPER)
    name = write("""
        import helper, multiprocessing
        os.chdir("/")
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.map(helper.walk, [env_id])
        walk(make_vec(env_id, 2, vectorization_mode="async"), 15)
    """)
    assert challenge(name, "out", **QUICK, scheduler=cluster).runs[0].decisions == 60
    assert Entry.load("out").runs[0].decisions == 60


def test_an_endless_run_is_ended_and_the_launchers_threads_are_not_watched(write, cli, monkeypatch):
    monkeypatch.setattr("stmpc_gym._support.progress._FIRST_LINE", 0)
    monkeypatch.setattr("stmpc_gym._support.progress._LINES", 0)
    name = write("""
        walk(make(env_id), 50)
        print("chatter"); time.sleep(1.2)
        while True:
            try: walk(make(env_id), 10)
            except Exception: pass
    """)
    other = threading.Timer(0.5, lambda: gym.make("stmpc/TwoLoop-v1", observation="features").reset())
    other.start()
    status, _, told = cli("challenge", name, *FLAGS, "--seeds", 1)
    assert (status, "over 105 decisions" in told, "chatter" in told) == (2, True, True)
    assert "0 of 1 runs finished: 50%, about" in told


def test_a_process_that_dies_loses_no_finished_run(write):
    dying = "while not os.path.exists('runs/mine/unfinished.json'): time.sleep(0.05)\n    os._exit(7)"
    with pytest.raises(EntryError, match=r"(?s)died, with the code 7.*1 of the 2 runs are finished"):
        challenge(write(f"if seed % 4_000_000:\n    {dying}"), **QUICK | {"seeds": 2}, jobs=2)
    with pytest.raises(InputError, match="lacks runs or baselines"):
        Entry.load("runs/mine/unfinished.json")


@pytest.mark.skipif(sys.platform != "linux", reason="it sends a signal, and looks into /proc")
@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_an_interruption_ends_the_run_and_keeps_the_finished_ones(write, cli, sent, status, request):
    name = write("""
        if seed % 4_000_000 and not os.path.exists("waiting"):
            os.symlink(f"/proc/{os.getpid()}/cwd", "waiting"); time.sleep(600)
    """)
    command = [
        sys.executable,
        "-m",
        "stmpc_gym",
        "challenge",
        name,
        *map(str, FLAGS),
        "--seeds",
        "2",
        "--jobs",
        "2",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (os.path.lexists("waiting") and Path("runs/mine/unfinished.json").exists()):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(sent)
        assert ("Add --resume" in process.communicate()[1], process.returncode) == (status == 130, status)
    deadline = time.monotonic() + 30
    while Path("waiting").exists():  # the link leads nowhere once that process has ended
        assert time.monotonic() < deadline
        time.sleep(0.05)
    Path("waiting").unlink()
    Path("waiting").touch()
    request.getfixturevalue("runs_in_this_process")
    status, _, told = cli(*command[3:-2], "--resume")
    assert (status, told.count(": cost "), len(Entry.load("runs/mine").runs)) == (0, 1, 2)
