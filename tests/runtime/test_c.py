"""The exported C: it compiles cleanly, and closes the loop as Python does."""

import ctypes
import os
import re
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark._trial import Faults
from stmpc_gym.design import ControlLaw, control_law
from stmpc_gym.policies import BestPeriodic, Lookup, NoiseAware, SelfTriggeredMPC
from stmpc_gym.runtime import NetworkManager, SensorFilter, export_c
from stmpc_gym.runtime._export import beyond_float
from tests.support import radios, scenarios

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
pytestmark = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("c++")) and "STMPC_REQUIRE_COMPILER" not in os.environ,
    reason="there is no C and C++ compiler (cc, c++) on the PATH",
)
seeds = st.integers(0, 10**6)


@pytest.fixture(autouse=True)
def no_verdict(monkeypatch):
    """These networks are odd on purpose. The warning about them is tested with the other verdicts."""
    monkeypatch.setattr("stmpc_gym.runtime._export.faults_of", lambda policy: Faults())


def run(*command):
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}  # no heap, and that check needs ptrace
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout + result.stderr
    return result.stdout


@cache
def sanitizers():
    trial = ["cc", *SANITIZERS, "-x", "c", "-", "-o", os.devnull]
    return (
        []
        if subprocess.run(trial, input=b"int main(void) { return 0; }", capture_output=True).returncode
        else SANITIZERS
    )


class Compiled:
    """The exported code behind the interfaces of NetworkManager and SensorFilter."""

    def __init__(self, policy, folder, single):
        source = export_c(policy, folder, single=single, force=True)[1]
        run("cc", *STRICT, "-O2", "-ffp-contract=off", "-shared", "-fPIC", source, "-o", folder / "rule.so")
        self.c = ctypes.CDLL(folder / "rule.so")
        self.loops = policy.scenario.loops
        self.real = [np.float64, np.float32][single]

    def manager(self):
        self.state = ctypes.create_string_buffer(2**20)
        self.c.stmpc_init(self.state)
        self.has_stepped = False
        return self

    def given(self, values):
        return None if values is None else np.array(values, self.real).ctypes

    def tick(self):
        if self.has_stepped:  # only now, so that lost commands can be reported in between
            self.c.stmpc_tick(self.state)
        self.has_stepped = False

    def set_setpoint(self, loop, value):
        self.tick()
        assert self.c.stmpc_set_setpoint(self.state, loop, self.given(value)) == 0

    def step(self, samples):
        self.tick()
        self.has_stepped, commands = True, {}
        while (loop := self.c.stmpc_due(self.state)) >= 0:
            u = np.zeros(self.loops[loop].inputs, self.real)
            commands[loop] = u, self.c.stmpc_decide(self.state, self.given(samples.get(loop)), u.ctypes)
        return commands

    def unacknowledged(self, loop):
        self.c.stmpc_unacknowledged(self.state, loop)

    def filter(self, loop, state):
        own, sample = ctypes.create_string_buffer(1024), np.zeros(self.loops[loop].states, self.real)
        assert self.c.stmpc_filter_init(own, loop, self.given(state)) == 0

        def update(reading, held):
            self.c.stmpc_filter_update(own, self.given(reading), self.given(held), sample.ctypes)
            return sample.copy()

        return update


def closed_loop(scenario, manager, new_filter, seed, slots=150, command_loss=0.0):
    """A plain simulation in absolute units. Returns the decisions and the cost."""
    generator, loops, decisions, cost = np.random.default_rng(seed), scenario.loops, [], 0.0
    rest, steady = zip(*(loop.operating_point for loop in loops), strict=True)
    x = [3 * generator.normal(size=loop.states) for loop in loops]
    sent, held = [a + b for a, b in zip(x, rest, strict=True)], list(steady)
    filters = [None if loop.C is None else new_filter(i, sent[i]) for i, loop in enumerate(loops)]
    ways = [[0 * u] * loop.delay for loop, u in zip(loops, steady, strict=True)]
    for slot in range(slots):
        arrives = generator.random(len(loops)) > 0.15
        for i, loop in reversed(list(enumerate(loops))):
            if loop.setpoint and generator.random() < 0.1:
                manager.set_setpoint(i, [rest[i][0] + generator.normal()])
        due = getattr(manager, "due", range(len(loops)))
        for i, (u, wait) in manager.step({i: sent[i] for i in due if arrives[i]}).items():
            if command_loss and generator.random() < command_loss:
                manager.unacknowledged(i)
            else:
                held[i] = np.array(u, float)
            decisions.append((slot, i, wait))
        for i, loop in enumerate(loops):
            u = held[i] - steady[i]
            acting, *ways[i] = *ways[i], u
            cost += x[i] @ loop.Q @ x[i] + u @ loop.R @ u
            x[i] = loop.A @ x[i] + loop.B @ acting + 0.3 * generator.normal(size=loop.states)
            sent[i] = x[i] + rest[i]
            if filters[i]:
                sent[i] = filters[i](loop.C @ sent[i] + 0.1 * generator.normal(size=len(loop.C)), held[i])
    return decisions, cost


def varied(scenario, seed, setpoints=False):
    """A lookup policy on the scenario with limits, equilibria and own gains added."""
    generator, loops = np.random.default_rng(seed), []
    for loop in scenario.loops:
        K = control.dlqr(loop.A, loop.B, np.eye(loop.states), 300 * np.eye(loop.inputs))[0]
        point = 20 * generator.normal(size=loop.states), generator.normal(size=loop.inputs)
        keys = {
            "K": K,
            "input_limit": {"low": -2, "high": 5},
            "equilibrium": dict(zip("xu", point, strict=True)),
        }
        keys = {key: value for key, value in keys.items() if generator.random() < 0.35}
        if setpoints and (not loops or generator.random() < 0.7):
            max_error = generator.choice([1, np.inf])
            keys["setpoint"] = {"outputs": 0, "probability": 0.1, "variance": 1, "max_error": max_error}
        loops.append(replace(loop, **keys))
    try:
        scenario = replace(scenario, loops=tuple(loops), wake=setpoints and seed % 4 > 0)
        return [SelfTriggeredMPC, BestPeriodic, lambda s: NoiseAware(s, s.periods, 0.2)][seed % 3](scenario)
    except InputError:
        assume(False)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
@pytest.mark.parametrize("setpoints", [False, True])
@settings(max_examples=3)
@given(radios() | scenarios(), seeds)
def test_it_closes_the_loop_as_python_does(tmp_path_factory, setpoints, scenario, seed):
    policy = varied(scenario, seed, setpoints)
    scenario = policy.scenario
    decisions, cost = closed_loop(
        scenario, NetworkManager(policy), lambda i, x: SensorFilter(scenario, i, x).update, seed
    )
    assume(cost < 1e9)
    for single in (False, True):
        told = single and beyond_float(policy)
        compiled = Compiled(policy, folder := tmp_path_factory.mktemp("c"), single)
        own_decisions, own_cost = closed_loop(scenario, compiled.manager(), compiled.filter, seed)
        assert single or own_decisions == decisions
        if not single:
            python = NetworkManager(policy), lambda i, x: SensorFilter(scenario, i, x).update
            in_c = compiled.manager(), compiled.filter
            lossy = [closed_loop(scenario, *each, seed, 60, command_loss=0.2) for each in (python, in_c)]
            assert lossy[0][0] == lossy[1][0] and lossy[0][1] == pytest.approx(lossy[1][1], rel=1e-6)
        assert told or own_cost == pytest.approx(cost, rel=1e-3 if single else 1e-9)
        run("cc", *STRICT, *folder.glob("*.c"), "-o", folder / "test")
        assert int(run(folder / "test").split()[1]) >= 20


ABUSE = r"""
#include <math.h>
#include <stdlib.h>
#include "stmpc.h"
int main(void) {
    static stmpc_state s;
    static int load[4000 + 1025];
    stmpc_filter f;
    stmpc_real odd[] = {0, 1, -3, 1e14f, -1e29f, 3e38f, NAN, INFINITY};
    stmpc_real x[STMPC_WIDEST + STMPC_MOST_OUTPUTS + STMPC_MOST_INPUTS];
    stmpc_real u[STMPC_MOST_INPUTS], y[STMPC_WIDEST];
    int slot, loop, i;
    stmpc_init(&s);
    for (slot = 0; slot < 4000; slot++) {
        int due[STMPC_LOOPS];
        for (loop = 0; loop < STMPC_LOOPS; loop++) load[slot] += due[loop] = s.loops[loop].countdown == 0;
        if (slot && load[slot] > STMPC_CHANNELS) return 1;
        while (rand() % 8 && (loop = stmpc_due(&s)) >= 0) {
            for (i = 0; i < (int)(sizeof x / sizeof *x); i++) x[i] = odd[rand() % 8];
            if (!due[loop] || stmpc_decide(&s, rand() % 4 ? x : NULL, u) < 1 || !isfinite(u[0])) return 2;
            stmpc_filter_init(&f, rand() % (STMPC_LOOPS + 2) - 1, x);
            stmpc_filter_update(&f, x, x, y);
        }
        if (stmpc_due(&s) < 0 && stmpc_decide(&s, NULL, u) != -1) return 3;
        if (rand() % 50 == 0) stmpc_restart(&s, rand() % (STMPC_LOOPS + 2) - 1);
        stmpc_tick(&s);
    }
    return 0;
}
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:float is not enough")
@settings(max_examples=3)
@given(radios() | scenarios(), seeds)
def test_no_input_causes_a_collision_or_touches_other_memory(tmp_path_factory, scenario, seed):
    _, source, test = export_c(
        varied(scenario, seed), folder := tmp_path_factory.mktemp("c"), single=bool(seed % 2)
    )
    (folder / "abuse.c").write_text(ABUSE)
    run("cc", "-c", *sanitizers(), source, "-o", folder / "rule.o")
    for main in (folder / "abuse.c", test):
        run("cc", *sanitizers(), folder / "rule.o", main, "-o", folder / "program")
        run(folder / "program")


@pytest.mark.slow
def test_two_prefixes_share_a_cpp_program_and_names_stay_text(tmp_path):
    name = '*/ "rïg" ??/ \\ \u2028 %s /* stmpc_'
    scenario = Scenario([Loop(1, 1, name=name, state_names=[name])], name=name)
    mpc = SelfTriggeredMPC(scenario)
    policy = Lookup(scenario, ControlLaw("two\nlines */\\", control_law(scenario).tables), mpc.scores)
    for prefix, single in (("left", False), ("right", True)):
        run(
            "cc",
            *STRICT,
            "-c",
            export_c(policy, tmp_path, prefix=prefix, single=single)[1],
            "-o",
            tmp_path / f"{prefix}.o",
        )
    (tmp_path / "main.cpp").write_text(
        '#include <cstdio>\n#include "left.h"\n#include "right.h"\n'
        "int main() { left_state a; right_state b; left_init(&a); right_init(&b);\n"
        '  std::printf("%s", right_name(left_due(&a) + right_due(&b))); }'
    )
    run("c++", "-Wall", "-Werror", tmp_path / "main.cpp", *tmp_path.glob("*.o"), "-o", tmp_path / "main")
    assert run(tmp_path / "main") == name


@pytest.mark.slow
def test_the_self_test_notices_a_changed_rule(tmp_path):
    _, source, test = export_c(NoiseAware("two-loop"), tmp_path)
    source.write_text(source.read_text().replace("score < least", "score > least"))
    run("cc", source, test, "-o", tmp_path / "test")
    assert subprocess.run(tmp_path / "test", capture_output=True).stdout.startswith(b"FAILED")


@pytest.mark.parametrize("rest", [1e2, 1e4, 1e6, 1e8])
def test_float_is_within_a_thousandth_or_is_refused(tmp_path, rest):
    scenario = Scenario([Loop(1.05, 1, noise_variance=0.09, alpha=1, equilibrium={"x": rest})])
    policy = BestPeriodic(scenario)
    if rest > 1e5:
        with pytest.raises(InputError, match="float is not enough"):
            export_c(policy, tmp_path, single=True)
        return
    managers = NetworkManager(policy), Compiled(policy, tmp_path, True).manager()
    exact, rounded = (closed_loop(scenario, manager, None, 0, 2000)[1] for manager in managers)
    assert rounded == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_the_command_writes_three_files_or_says_what_it_can_export(cli):
    assert cli("export", "two-loop", "--policy", "noise-aware", "--out", "c", "--float")[0] == 0
    assert sorted(path.name for path in Path("c").iterdir()) == ["stmpc.c", "stmpc.h", "stmpc_test.c"]
    for flags, message in (
        (["--policy=lookahead", "--out=d"], "These can: mpc, noise-aware"),
        (["--prefix=1 x", "--out=d"], "prefix"),
        (["--out=c"], "exists"),
    ):
        status, _, errors = cli("export", "two-loop", *flags)
        assert (status, message in errors, Path("d").exists()) == (2, True, False)


@pytest.mark.example
def test_the_manuals_program_holds_the_arm(cli):
    docs = Path(__file__).parents[2] / "docs"
    plant, page = ((docs / name).read_text(encoding="utf-8") for name in ("own-plant.md", "hardware.md"))

    def blocks(text, language):
        return re.findall(f"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)

    exec(blocks(plant, "python")[0], {})
    Path("rig.toml").write_text(blocks(plant, "toml")[0])
    Path("main.c").write_text(blocks(page, "c")[0])
    export, commands = blocks(plant, "sh")[-1], "".join(blocks(page, "console")).splitlines()
    status, _, said = cli(*export.split()[1:])  # a first run also says that it compiles
    assert (status, said.splitlines()[-1]) == (0, "wrote noise-aware as rig.h, rig.c, rig_test.c in c")
    passed, held = (run("sh", "-c", command) for command in commands)
    assert (passed.split(":")[0], held) == ("passed", "the angle after 10 s: 0.000 rad\n")


NOT_A_NUMBER = r"""
#include <string.h>
#include "stmpc.h"
int main(void) {
    static stmpc_state s;
    stmpc_real x[STMPC_MOST_STATES], u[STMPC_MOST_INPUTS];
    memset(x, 0xFF, sizeof x);
    stmpc_init(&s);
    stmpc_decide(&s, x, u);
    return memcmp(&s.predicted[0], &s.predicted[1], sizeof *x) != 0 || u[0] > 1 || u[0] < -1;
}
"""


@pytest.mark.slow
@pytest.mark.parametrize("single", [False, True])
def test_it_works_with_the_compilers_and_flags_of_firmware(tmp_path, single):
    loops = [Loop(0.999, 1, alpha=1e9, noise_variance=1, count=2)]
    _, source, test = export_c(SelfTriggeredMPC(Scenario(loops, waits=[1, 1024])), tmp_path, single=single)
    (tmp_path / "nan.c").write_text(NOT_A_NUMBER)
    (tmp_path / "short.c").write_text(re.sub(r"\bint\b(?! main)", "short", test.read_text()))  # 16 bits
    builds = [("c++", "-Wall", "-Werror", "-x", "c++", test), ("cc", "-w", tmp_path / "short.c")]
    builds += [(cc, "-w", "-Ofast", tmp_path / "nan.c") for cc in ("cc", "clang") if shutil.which(cc)]
    for build in builds:
        run(*build, source, "-o", tmp_path / "program")
        run(tmp_path / "program")


def test_numpys_print_options_change_no_digit(tmp_path):
    policy = SelfTriggeredMPC("two-loop")
    with np.printoptions(legacy="1.13"):
        legacy = export_c(policy, tmp_path / "legacy")
    assert [path.read_text() for path in legacy] == [path.read_text() for path in export_c(policy, tmp_path)]
