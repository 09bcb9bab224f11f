"""A folder has one writer at a time, and its old result stays whole until the new one is."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from stmpc_gym import InputError
from stmpc_gym._support.folders import exclusively, write_folder
from stmpc_gym._support.storage import write_bytes

OLD, NEW = (dict.fromkeys("abc", content) for content in (b"old", b"new"))
DYING = """
import os, pathlib, sys
from stmpc_gym._support import folders, storage
left, change = int(sys.argv[2]), storage._with_retries
def counted(action):
    global left
    left -= 1
    change(action) if left else os._exit(9)
storage._with_retries = counted
folders.write_folder(sys.argv[1], dict.fromkeys("abc", b"new"), True)
"""
HOLDING = """
import pathlib, sys
from stmpc_gym._support.folders import exclusively
with exclusively(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


def held(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name[0] != "."}


@pytest.mark.slow
@pytest.mark.parametrize(("renames", "whole"), [(3, OLD), (7, NEW), (10, NEW)])
def test_a_killed_writer_leaves_no_mixture_and_blocks_nobody(tmp_path, renames, whole):
    write_folder(tmp_path, OLD, False)
    assert subprocess.run([sys.executable, "-c", DYING, tmp_path, str(renames)]).returncode == 9
    assert len(set(held(tmp_path).values())) == 1
    write_folder(tmp_path, {"d": b"other"}, False)
    assert held(tmp_path) == whole | {"d": b"other"}
    assert not list(tmp_path.glob(".*"))


def test_a_full_disk_leaves_the_old_result_and_names_the_file(tmp_path, monkeypatch):
    write_folder(tmp_path, OLD, False)
    room = iter(range(2))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space left") as raised:
        write_folder(tmp_path, NEW, True)
    assert held(tmp_path) == OLD and Path(raised.value.filename).name == "c"


@pytest.mark.slow
def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDING, tmp_path], **pipes) as first:
        first.stdout.readline()
        with (
            pytest.raises(InputError, match=r"another process is writing.*remove the file .*gym-lock"),
            exclusively(tmp_path, 0),
        ):
            pass
        first.kill()
    write_folder(tmp_path, NEW, False)
    assert held(tmp_path) == NEW


def test_a_file_that_windows_holds_for_a_reader_is_replaced_after_it(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(), PermissionError()], Path.replace

    def refusing(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    write_bytes(tmp_path / "a", b"new")
    assert held(tmp_path) == {"a": b"new"} and not refusals


def test_the_users_hidden_files_stay(tmp_path):
    theirs = [tmp_path / name for name in (".draft/notes", ".ready/notes", ".lock", ".a.partial")]
    for path in theirs:
        write_bytes(path, b"theirs")
    write_folder(tmp_path, NEW, True)
    assert [path.read_bytes() for path in theirs] == [b"theirs"] * 4


@pytest.mark.parametrize("error", [OSError(errno.ENOLCK, "No locks available"), NotImplementedError()])
def test_a_disk_without_locks_gets_its_result_and_a_warning(tmp_path, monkeypatch, error):
    def acquire(*_, **__):
        raise error

    monkeypatch.setattr("filelock.FileLock.acquire", acquire)
    with pytest.warns(UserWarning, match="disk without locks"):
        write_folder(tmp_path, NEW, False)
    assert held(tmp_path) == NEW


def test_a_scratch_folder_that_nfs_cannot_remove_blocks_nobody(tmp_path, monkeypatch):
    def rmtree(path, **_):
        if path.exists():
            (path / ".nfs0001").touch()

    monkeypatch.setattr(shutil, "rmtree", rmtree)
    for files in (OLD, NEW):
        write_folder(tmp_path, files, True)
    assert held(tmp_path) == NEW
