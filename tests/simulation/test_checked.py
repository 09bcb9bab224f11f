"""The kernel's own rules: it stays within its arrays, and its cache knows all its source."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba import njit

from stmpc_gym import _kernel
from stmpc_gym._kernel import checked
from stmpc_gym._kernel.compiler import keep_on_disk, source_digest

KERNEL = Path(_kernel.__file__).parent


def test_a_checked_pointer_stops_at_both_ends_and_between_packed_arrays():
    pointer = checked.at(np.array([1, 2, checked.GUARD, 3]), 1)
    assert (pointer[-1], pointer[0], pointer[2]) == (1, 2, 3)
    for index in (-2, 1, 3):
        with pytest.raises(IndexError):
            pointer[index]


@pytest.mark.slow
@pytest.mark.first
@pytest.mark.skipif("NUMBA_DISABLE_JIT" in os.environ, reason="this is the run that it starts")
def test_the_property_tests_pass_with_every_access_checked():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-x",
        "-m",
        "checked",
        "tests/simulation",
        "tests/envs",
        "tests/runtime",
        "tests/polling",
        "tests/setpoints",
        "tests/any_network",
    ]
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    result = subprocess.run(command, cwd=Path(__file__).parents[2], env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-3000:]


def test_an_edit_anywhere_in_the_kernel_changes_its_digest(tmp_path):
    folder = shutil.copytree(KERNEL, tmp_path / "kernel", ignore=shutil.ignore_patterns("__pycache__"))
    digests, paths = {source_digest.__wrapped__(folder)}, list(folder.rglob("*.py"))
    for path in paths:
        path.write_bytes(path.read_bytes() + b"#")
        digests.add(source_digest.__wrapped__(folder))
    assert len(digests) == len(paths) + 1


def test_compiled_code_uses_nothing_from_outside_the_digest():
    import stmpc_gym.simulation  # noqa: F401

    compiled = [
        value.py_func
        for name, module in sys.modules.items()
        if name.startswith("stmpc_gym._kernel")
        for value in vars(module).values()
        if hasattr(value, "py_func")
    ]
    assert len(compiled) > 50
    for function in compiled:
        source = Path(function.__code__.co_filename).read_text(encoding="utf-8")
        imported = " ".join(re.findall(r"from stmpc_gym(?!\._kernel)\S* import (\([^)]*|.*)", source))
        assert not set(re.findall(r"\w+", imported)) & set(function.__code__.co_names), function


def test_a_damaged_or_full_cache_costs_only_time(tmp_path, monkeypatch):
    def double(x):
        return 2 * x

    def loads():
        compiled = njit(double)
        keep_on_disk(compiled, double)
        assert compiled(2.0) == 4
        return sum(compiled.stats.cache_hits.values())

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert (loads(), loads()) == (0, 1)
    (path,) = tmp_path.rglob("*.nbc")
    whole = path.read_bytes()
    for damaged in (b"", whole[:500], whole[:500] + b"x" + whole[501:]):
        path.write_bytes(damaged)
        assert (loads(), loads()) == (0, 1)
    path.unlink()
    monkeypatch.setattr("stmpc_gym._support.storage.write_bytes", full)
    assert (loads(), loads()) == (0, 0)


@pytest.mark.parametrize("name", ["_impl", "_py_func"])
def test_a_private_name_that_numba_has_changed_costs_only_the_cache(name, tmp_path, monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    compiled = njit(double)
    keep_on_disk(compiled, double)
    delattr(compiled._cache, name)
    assert compiled(2.0) == 4
    monkeypatch.setitem(sys.modules, "stmpc_gym._kernel.cache", None)  # as if it could not be imported
    keep_on_disk(compiled := njit(double), double)
    assert compiled(2.0) == 4
