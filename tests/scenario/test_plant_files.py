import gzip
import json
from pathlib import Path
from types import SimpleNamespace

import control
import matio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matio.utils.matclass import MatlabOpaque
from scipy import io, sparse

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym._formats.matlab import mat, mat_reader
from stmpc_gym._formats.matlab.octave import parse_octave
from stmpc_gym._formats.matlab.systems import read_system
from stmpc_gym.design import periodic_cost
from tests.scenario.test_files import CLEAN, A, B


@pytest.fixture
def load_plant(tmp_path):
    def load_plant(file, slot_seconds=None, **keys):
        entry = {"name": "café", "file": file, "R": 0.001, **keys}
        head = {"name": "Kühlung", "max_wait": 4} | ({"slot_seconds": slot_seconds} if slot_seconds else {})
        (tmp_path / "plant.json").write_text(json.dumps(head | {"loops": [entry]}))
        return Scenario.load(tmp_path / "plant.json")

    return load_plant


@pytest.fixture
def read_in_this_process(monkeypatch):
    """The reader's own process takes a second to start. This is for the tests of what it has read."""

    def run(command, **_):
        path, longest, *wanted = command[3:]
        workspace = mat_reader.convert(Path(path), int(longest), set(wanted))
        return SimpleNamespace(returncode=0, stdout=json.dumps(workspace))

    monkeypatch.setattr(mat, "subprocess", SimpleNamespace(run=run))


def test_plant_files_are_read_beside_the_scenario(tmp_path, load_plant):
    io.savemat(
        tmp_path / "rig.mat", {"A": sparse.csc_array(np.array(A, dtype=float)), "B2": B, "notes": "text"}
    )
    np.savez(tmp_path / "rig.npz", A=np.array(A, dtype=np.uint8), B=np.ravel(B), other=np.array([{}]))
    assert load_plant("rig.mat", variables={"B": "B2"}) == load_plant("rig.npz") == CLEAN


@pytest.mark.usefixtures("read_in_this_process")
def test_an_unread_weight_is_refused_until_the_loop_takes_or_replaces_it(tmp_path, load_plant):
    io.savemat(tmp_path / "rig.mat", {"A": A, "B": B, "Q": 3})
    with pytest.raises(InputError, match=r'Q = "Q" . to variables'):
        load_plant("rig.mat")
    assert load_plant("rig.mat", Q=1) == CLEAN
    np.testing.assert_array_equal(load_plant("rig.mat", variables={"Q": "Q"}).loops[0].Q, 3 * np.eye(2))


def write_with_unknown_data_type(path):
    """On this, SciPy's reader crashes its process."""
    io.savemat(path, {"A": np.eye(2), "B": B})
    content = bytearray(path.read_bytes())
    content[176] = 180
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("rig.mat", lambda path: io.savemat(path, {"A": A, "B1": B, "B2": B}), 'no variable "B".* A, B1, B2'),
        ("rig.mat", lambda path: io.savemat(path, {"A": {"x": 1}, "B": B}), "A is a MATLAB struct"),
        (
            "rig.mat",
            lambda path: io.savemat(path, {"A": sparse.eye_array(10**5), "B": B}),
            "the limit is 500",
        ),
        ("rig.mat", lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(600)), "damaged"),
        ("rig.mat", lambda path: path.write_bytes(b"junk" * 100), "damaged"),
        ("rig.mat", write_with_unknown_data_type, "damaged"),
        ("rig.npz", lambda path: np.savez(path, A=np.array([{}]), B=B), "plain arrays"),
        ("rig.npz", lambda path: path.write_bytes(b"PK"), "damaged"),
        ("rig.csv", lambda path: path.touch(), "must end in .mat or .npz"),
    ],
)
def test_a_bad_plant_file_is_named_with_the_cause(tmp_path, load_plant, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=f'loop "café": .*{name}: .*{message}'):
        load_plant(name)


def matlab(kind, inner, Ts=0.0, delay=(0, 0), **data):
    """An object laid out as MATLAB's are."""
    delays = np.array(
        [[tuple(np.atleast_2d(np.array(d, float)) for d in delay)]], dtype=[("Input", "O"), ("Output", "O")]
    )
    data = {
        key: v if isinstance(v, MatlabOpaque | np.ndarray) else np.array(v, float, ndmin=2)
        for key, v in data.items()
    }
    return MatlabOpaque(
        {"Data_": MatlabOpaque(data | {"Ts": np.array([[Ts]], float), "Delay": delays}, inner)}, kind
    )


def ss(**data):
    return matlab(
        "ss", "ltipack.ssdata", **{"a": A, "b": B, "c": [[1, 0]], "e": np.empty((0, 0)), "Ts": -1} | data
    )


def parameters(kind, **values):
    return MatlabOpaque(
        {
            k: MatlabOpaque({"Value_": np.array(v, float, ndmin=2)}, "param.Continuous")
            for k, v in values.items()
        },
        kind,
    )


def cell(*entries):
    result = np.empty((1, 1), dtype=object)
    result[0, 0] = np.array([entries], float)
    return result


@pytest.mark.slow
@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_a_workspace_with_objects_and_structs(tmp_path, load_plant, version, request):
    rig = np.array(
        [[(np.array(A, float), np.array(B), ss())]], dtype=[(name, "O") for name in ("Ad", "Bd", "sys")]
    )
    identified = matlab(
        "idss", "idpack.ssdata", Ts=-1, Structure=parameters("pmodel.ss", A=A, B=B, C=[[1, 0]])
    )
    workspace = {"Ad": np.array(A, float), "Bd": np.array(B), "G": ss(), "M": identified, "rig": rig}
    matio.save_to_mat(str(tmp_path / "rig.mat"), workspace, version=version)
    assert load_plant("rig.mat", variables={"system": "rig.sys"}) == CLEAN
    request.getfixturevalue("read_in_this_process")
    for variables in ({"A": "Ad", "B": "rig.Bd"}, {"system": "M"}):
        assert load_plant("rig.mat", variables=variables) == CLEAN
    with pytest.raises(InputError, match=r"several systems: G \(ss\), M \(idss\)"):
        load_plant("rig.mat")


def test_without_the_extra_matrices_are_read_and_objects_name_it(tmp_path, load_plant, monkeypatch):
    matio.save_to_mat(
        str(tmp_path / "core.mat"), {"A": np.array(A, float), "B": np.array(B), "G": ss()}, version="v7"
    )
    matio.save_to_mat(str(tmp_path / "new.mat"), {"A": np.array(A, float), "B": np.array(B)}, version="v7.3")
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['matio'] = None")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert load_plant("core.mat", variables={"A": "A"}) == CLEAN
    for name, variables in (("core.mat", {"system": "G"}), ("new.mat", {})):
        with pytest.raises(InputError, match=r"stmpc-gym\[matlab\]"):
            load_plant(name, variables=variables)


@pytest.mark.usefixtures("read_in_this_process")
def test_what_an_object_says_is_used_or_refused(tmp_path):
    E = np.array([[2.0, 1], [0, 1]])
    objects = {
        "descriptor": ss(a=E @ A, b=E @ B, e=E, Ts=0.1, delay=(2, 1)),
        "singular": ss(e=np.diag([1.0, 0])),
        "late": ss(Ts=0, delay=(0.25, 0)),
        "tf": matlab("tf", "ltipack.tfdata", num=cell(0, 0, 3), den=cell(1, 3, 2)),
        "idtf": matlab(
            "idtf",
            "idpack.tfdata",
            Ts=0.1,
            Structure=parameters("pmodel.tf", Numerator=[0, 2], Denominator=[1, -1, 0.21]),
        ),
    }
    matio.save_to_mat(str(path := tmp_path / "rig.mat"), objects, version="v7")

    def loop(name, **keys):
        return Loop.from_file(path, {"system": name}, **keys)

    np.testing.assert_allclose(loop("descriptor").A, A, atol=1e-15)
    assert (loop("descriptor").sample_seconds, loop("descriptor").delay) == (0.1, 3)
    for name, poles, continuous in (("tf", [-2, -1], True), ("idtf", [0.3, 0.7], False)):
        np.testing.assert_allclose(np.sort(np.linalg.eigvals(loop(name).A)), poles)
        assert loop(name).continuous == continuous
    np.testing.assert_allclose(loop("idtf", measurement_variance=1).C, [[2, 0]])
    for name, keys, message in (
        ("singular", {}, "E is singular"),
        ("late", {}, "delay of 0.25 s"),
        ("tf", {"continuous": False}, "it is continuous"),
    ):
        with pytest.raises(InputError, match=message):
            loop(name, **keys)


@pytest.mark.usefixtures("read_in_this_process")
def test_every_model_in_a_file_is_taken_or_named(tmp_path):
    def load(keys=(), **workspace):
        matio.save_to_mat(str(tmp_path / "rig.mat"), workspace, version="v7")
        return Loop.from_file(tmp_path / "rig.mat", **dict(keys))

    process = parameters("pmodel.process", Kp=5, Tp1=0.5, Tp2=2, Tz=1)
    process.properties["Integration"] = np.ones((1, 1))
    loop = load({"measurement_variance": 1}, G=matlab("idproc", "idpack.procdata", Structure=process))
    assert control.ss(loop.A, loop.B, loop.C, 0)(2j) == pytest.approx(
        5 * (1 + 2j) / (2j * (1 + 1j) * (1 + 4j))
    )
    grey, one = matlab("idgrey", "idpack.greydata"), np.ones((1, 1))
    with pytest.raises(InputError, match=r"A and B, and also G \(ss\)"):
        load(A=one, B=one, G=ss())
    with pytest.raises(InputError, match=r"several systems: M \(idgrey\), G \(ss\)"):
        load(M=grey, G=ss())
    with pytest.raises(InputError, match=r"In MATLAB, save ss\(M\)"):
        load(M=grey)
    with pytest.raises(InputError, match="alone has a delay of 7 samples"):
        load({"delay": 1}, G=ss(delay=(7, 0)))
    with pytest.raises(InputError, match="alone has 5 slots"):
        Scenario([load({"delay": 1}, G=ss(Ts=0, delay=(0.25, 0)))], slot_seconds=0.05)


def test_paths_of_very_different_speeds_keep_their_states():
    fast = np.poly([-10, -100, -1e4, -1e5])
    loop = Loop.from_system(control.tf([[[1e12]], [[1]]], [[fast], [[1, 1]]]))
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(loop.A)), [-1e5, -1e4, -100, -10, -1], rtol=1e-6)
    assert Loop.from_system(control.tf([[[1], [2]]], [[[5, 1], [3, 1]]])).states == 2


@pytest.mark.filterwarnings("error")
@given(st.integers(0, 10**6))
def test_any_transfer_matrix_keeps_its_frequency_response(seed):
    generator = np.random.default_rng(seed)
    poles, shape = -(10 ** generator.uniform(-2, 4, 4)), generator.integers(1, 3, 2)
    bottoms = [
        [np.poly(generator.choice(poles, generator.integers(1, 5), False)) for _ in range(shape[1])]
        for _ in range(shape[0])
    ]
    system = control.tf([[[10 ** generator.uniform(-3, 3) * b[-1]] for b in row] for row in bottoms], bottoms)
    loop = Loop.from_system(system, measurement_variance=1)
    for s in 1j * np.abs(poles):
        found = loop.C @ np.linalg.solve(s * np.eye(loop.states) - loop.A, loop.B)
        wanted = system(s, squeeze=False)
        assert (
            np.abs(found - wanted) < 1e-4 * np.abs(wanted) + 1e-9 * np.abs(system(0, squeeze=False))
        ).all()


@given(st.integers(0, 10**6))
def test_a_transfer_matrix_is_realised_minimally(seed):
    generator = np.random.default_rng(seed)
    system = control.ss(
        np.diag([1, -2, -3.5]), generator.normal(size=(3, 2)), generator.normal(size=(2, 3)), 0
    )
    fractions = control.tf(system)
    cells = {
        key: [[np.atleast_2d(p) for p in row] for row in getattr(fractions, key)] for key in ("num", "den")
    }
    ours = read_system(cells | {"#class": "tf"})
    assert len(ours.A) == 3
    np.testing.assert_allclose(control.ss(*ours[:3], 0)(0.7j), system(0.7j), atol=1e-7)


@pytest.mark.usefixtures("read_in_this_process")
def test_a_sample_time_beside_the_matrices_must_be_the_slot(tmp_path, load_plant):
    io.savemat(tmp_path / "rig.mat", {"plant": {"A": A, "B": B, "Ts": 0.1}})
    np.savez(tmp_path / "rig.npz", A=A, B=B, dt=0.1)
    for name in ("rig.mat", "rig.npz"):
        assert load_plant(name, slot_seconds=0.1, continuous=False).loops[0].A.tolist() == A
        assert load_plant(name, slot_seconds=0.05, continuous=True).loops[0].A.tolist() != A
        with pytest.raises(InputError, match=r"is 0\.1 s, but a slot lasts 0\.05 s"):
            load_plant(name, slot_seconds=0.05, continuous=False)
        with pytest.raises(InputError, match="If A and B are discrete"):
            load_plant(name, slot_seconds=0.1)


def test_a_sample_time_of_zero_means_continuous(tmp_path, load_plant):
    io.savemat(tmp_path / "rig.mat", {"A": A, "B": B, "Ts": 0})
    assert load_plant("rig.mat", 0.1) == load_plant("rig.mat", 0.1, continuous=True)
    with pytest.raises(InputError, match="Ts = 0 says"):
        load_plant("rig.mat", 0.1, continuous=False)


@pytest.mark.parametrize("gain", [1e-3, 1, 1000])
def test_a_transfer_function_costs_what_its_output_does(gain):
    system = control.tf(gain, [1, 1, 0])
    held = control.c2d(control.ss([[0, 1], [0, -1]], [0, gain], [1, 0], 0), 0.1)  # with y as its first state
    keys = {"R": 0.5, "noise_variance": 0.3}
    by_hand = Loop(held.A, held.B, continuous=False, Q=[2, 0], E=held.B, initial_variance=0, **keys)
    ours, expected = (
        periodic_cost(Scenario([loop], slot_seconds=0.1), 3, 3)
        for loop in (Loop.from_system(system, Q=2, **keys), by_hand)
    )
    assert ours == pytest.approx(expected)


def test_a_number_cannot_weigh_an_output_with_a_direct_term():
    with pytest.raises(InputError, match="Give Q as a matrix"):
        Loop.from_system(control.tf([1, 2], [1, 1]))
    assert Loop.from_system(control.tf([1, 2], [1, 1]), Q=[3]).Q == 3


def variable(name, kind, *lines):
    return "\n".join([f"# name: {name}", f"# type: {kind}", *lines]) + "\n\n\n"


def field(name, *content):
    return variable(name, "cell", "# rows: 1", "# columns: 1", variable("<cell-element>", *content))


SQUARE, COLUMN = ("# rows: 2", "# columns: 2"), ("# rows: 2", "# columns: 1")
MATRIX_A, MATRIX_B = ("matrix", *SQUARE, " 1 0", " 1 1"), ("matrix", *COLUMN, " 1", " 0.5")
DECOY = "x\n# name: A\n# type: scalar\n9"
LTI = ("class", "# classname: lti", "# length: 1", field("tsam", "scalar", "-1"))
OCTAVE = "# Created by Octave\n" + "".join(
    [
        variable("A", *MATRIX_A),
        variable("B", *MATRIX_B),
        variable("note", "string", "# elements: 1", f"# length: {len(DECOY)}", DECOY),
        variable(
            "f", "function handle", "@<anonymous>", "@(x) A * x", "# length: 1", variable("A", "scalar", "9")
        ),
        variable("S", "sparse matrix", "# nnz: 3", *SQUARE, "1 1 1", "2 1 1", "2 2 1"),
        variable("N", "int8 matrix", "# ndims: 2", " 2 2", "1", "1", "0", "1"),
        variable("D", "diagonal matrix", *SQUARE, "1", "1"),
        variable("r", "double_range", "# base, limit, increment", "1 0.5 -0.5"),
        variable("z", "complex scalar", "(1,2)"),
        variable("rig", "scalar struct", "# ndims: 2", " 1 1", "# length: 1", variable("A", *MATRIX_A)),
        variable(
            "G",
            "class",
            "# classname: ss",
            "# length: 4",
            field("a", *MATRIX_A),
            field("b", *MATRIX_B),
            field("c", "matrix", *SQUARE, "1 0 0 1"),
            field("lti", *LTI),
        ),
    ]
)


@pytest.mark.parametrize(
    "stored",
    [str.encode, lambda text: text.replace("\n", "\r\n").encode(), lambda text: gzip.compress(text.encode())],
)
@pytest.mark.parametrize(
    "variables", [{"A": "A"}, {"A": "S", "Q": "D"}, {"A": "N", "B": "r"}, {"A": "rig.A"}, {"system": "G"}]
)
def test_octaves_text(tmp_path, load_plant, stored, variables):
    (tmp_path / "rig.mat").write_bytes(stored(OCTAVE))
    if variables.get("B") == "r":
        assert parse_octave(OCTAVE)["r"].tolist() == [[1, 0.5]]
        variables = {"A": "N"}
    assert load_plant("rig.mat", variables=variables) == CLEAN


def test_octaves_nested_values_stay_inside_their_struct():
    found = "# name: found\n# type: lazy_index\n" + variable("index_value", *MATRIX_B)
    head = "scalar struct", "# ndims: 2", " 1 1", "# length: 2"
    text = variable("B", *MATRIX_B) + variable("rig", *head, found, variable("B", "scalar", "7"))
    assert (parse_octave(text)["B"].tolist(), parse_octave(text)["rig"]["B"]) == (B, 7)
    with pytest.raises(InputError, match="layout is not known"):
        parse_octave(text.replace("lazy_index", "newfangled"))


PIECES = st.sampled_from(
    [*sorted(set(OCTAVE.split("\n"))), "# rows: 999999999999", "# length: -3", "nan inf 1e999", "# ndims: 0"]
)


@settings(max_examples=240)
@given(
    st.lists(st.tuples(st.integers(0, OCTAVE.count("\n")), PIECES | st.text(max_size=8)), max_size=6),
    st.integers(0, 200),
)
def test_damaged_octave_text_gives_a_matrix_or_an_input_error(tmp_path_factory, changes, end):
    lines = OCTAVE.split("\n")
    for place, piece in changes:
        lines[place] = piece
    (path := tmp_path_factory.getbasetemp() / "fuzz.mat").write_text(
        "\n".join(["# Octave", *lines[:end]]), errors="replace"
    )
    for variables in ({}, {"system": "G"}, {"A": "S", "Q": "D"}):
        try:
            assert np.isfinite(Loop.from_file(path, variables).A).all()
        except InputError as error:
            assert "fuzz" in str(error)


def test_a_file_and_a_system_give_the_same_loop(tmp_path):
    plant = {"A": [[0, 1], [4, -0.2]], "B": [[0], [2]], "C": [[1, 0]]}
    np.savez(tmp_path / "rig.npz", **plant)
    keys = {"name": "rig", "measurement_variance": 1e-4, "delay": 1, "input_limit": 3}
    from_file = Loop.from_file(tmp_path / "rig.npz", {"C": "C"}, continuous=True, **keys)
    assert from_file == Loop.from_system(control.ss(*plant.values(), 0), **keys)
