"""What is imported when, and the package as it is installed."""

import csv
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from stmpc_gym.benchmark import compare

ROOT = Path(__file__).parents[1]
WITHOUT_TORCH = (
    "import sys; sys.modules.update(dict.fromkeys(['torch', 'stable_baselines3', 'sb3_contrib']))\n"
)


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def imported_by(code):
    result = python(f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {code}", check=True)
    return set(result.stdout.split())


def test_making_an_environment_imports_neither_torch_nor_matplotlib():
    modules = imported_by(
        "import gymnasium as g; e = g.make('stmpc_gym:stmpc/TwoLoop-v1'); e.reset(); e.step(0)"
    )
    assert modules & {"numba", "torch", "matplotlib"} == {"numba"}


def test_a_compiled_kernel_is_loaded_without_the_rest_of_numba():
    code = "import gymnasium as g; e = g.make('stmpc_gym:stmpc/Balance-v2'); e.reset(); e.step(0)"
    imported_by(code)  # which may have to compile it
    assert "numba.np.linalg" not in imported_by(code)


def test_help_compiles_nothing():
    modules = imported_by("from stmpc_gym.cli import main; main(['benchmark', '--help'])")
    assert modules & {"typer", "numba", "scipy", "torch"} == {"typer"}


def test_training_without_the_extra_says_how_to_install_it(tmp_path):
    result = python(
        WITHOUT_TORCH + "from stmpc_gym.cli import main; main('train two-loop --out x'.split())", cwd=tmp_path
    )
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert 'pip install ".[train]"' in result.stderr


def test_what_a_library_prints_in_c_stays_out_of_the_data(tmp_path):
    (tmp_path / "chatty.py").write_text(
        "import os\ndef policy(_):\n    os.write(1, b'chatter')\n    return 0"
    )
    command = [
        "benchmark",
        "--policy",
        "chatty:policy",
        "--episodes",
        "1",
        "--horizon",
        "5",
        "--format",
        "json",
    ]
    result = subprocess.run([sys.executable, "-m", "stmpc_gym", *command], cwd=tmp_path, capture_output=True)
    assert (json.loads(result.stdout)["episodes"], b"chatter" in result.stderr) == (1, True)


@pytest.mark.example
@pytest.mark.first
def test_the_wheel_runs_without_torch_any_writable_cache_or_a_known_numba(tmp_path):
    # This builds the sdist, and then the wheel from the sdist. So it shows that both are whole.
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path], cwd=ROOT, check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert sorted(path.name.split("-")[0] for path in site.iterdir()) == ["stmpc_gym"] * 2
    assert (site / "stmpc_gym" / "py.typed").exists()
    # A file in place of each cache folder stops even root, which ignores permissions.
    for blocked in (
        tmp_path / "home",
        *(init.with_name("__pycache__") for init in site.rglob("__init__.py")),
    ):
        blocked.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    code = (
        "import numba; numba.version_info = numba.version_info._replace(short=(9, 9))\n"
        "from stmpc_gym._kernel.compiler import HELPER_OPTIONS; assert not HELPER_OPTIONS\n"
        "import stmpc_gym.cli as c; print(c.__file__)\n"
        "c.main('benchmark --policy learned --episodes 8 --format csv'.split())"
    )
    own = {"PYTHONPATH": str(site), "NUMBA_OPT": "0"}  # which compiles sooner
    result = python(WITHOUT_TORCH + code, cwd=tmp_path, env=os.environ | folders | own)
    assert result.returncode == 0, result.stderr
    assert result.stdout.startswith(str(site))
    row = next(csv.DictReader(result.stdout.splitlines()[1:]))
    assert float(row["cost"]) == pytest.approx(compare("two-loop", "learned", episodes=8)["learned"].cost)
