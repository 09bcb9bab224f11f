import numpy as np
import pytest
from hypothesis import given

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.scenario import BUILTIN_SCENARIOS
from tests.support import scenarios

TOML = """name = "Kühlung"
max_wait = 4

[[loops]]
name = "café"
A = [[1, 0], [1, 1]]
B = [[1], [0.5]]
R = [[0.001]]
"""
YAML = """name: Kühlung
max_wait: 4
loops:
  - name: café
    A: [[1, 0], [1, 1]]
    B: [1, 0.5]
    R: 1e-3
"""
JSON = """{"name": "Kühlung", "max_wait": 4,
"loops": [{"name": "café", "A": [[1, 0], [1, 1]], "B": [1, 0.5], "R": 0.001}]}"""
A, B = [[1, 0], [1, 1]], [[1], [0.5]]
CLEAN = Scenario([Loop(A, B, name="café", R=0.001)], name="Kühlung", max_wait=4)
TEXTS = {"toml": TOML, "yaml": YAML, "json": JSON}


@pytest.fixture
def load(tmp_path):
    def load(text, suffix="toml", encoding="utf-8"):
        (path := tmp_path / f"plant.{suffix}").write_bytes(text.encode(encoding))
        return Scenario.load(path)

    return load


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\n\n"])
def test_encodings_and_line_ends_give_the_clean_result(load, suffix, encoding, newline):
    assert load(TEXTS[suffix].replace("\n", newline), suffix, encoding) == CLEAN


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("max_wait", "Max_Wait"),
        ("max_wait = 4", "waits = [4, 3, 2, 1]"),
        ("[[loops]]", "[[LOOPS]]"),
        ("A =", "a ="),
        ("[[1, 0], [1, 1]]", '"[1 0; 1 1]"'),
        ("[[1, 0], [1, 1]]", '"[1,0;1,1];"'),
        ("[[1, 0], [1, 1]]", '"""[1, 0\n 2/2, 1e0]"""'),
        ("[[1], [0.5]]", "[1, 0.5]"),
        ("[[1], [0.5]]", '"[1; .5]"'),
        ("[[0.001]]", "1e-3"),
    ],
)
def test_other_spellings_give_the_clean_result(load, old, new):
    assert load(TOML.replace(old, new)) == CLEAN


def test_a_merged_key_is_overridden_in_any_spelling(load):
    scenario = load(
        "loops:\n- &a {A: 1, B: 1, Alpha: 1, Noise-Variance: 1}\n- {<<: *a, alpha: 2, noise_variance: 3}",
        "yaml",
    )
    assert [(loop.alpha, loop.noise_variance) for loop in scenario.loops] == [(1, 1), (2, 3)]


def test_a_weight_that_version_1_accepted_still_opens(load):
    text = "format_version = 1\n" + TOML + "Q = [1, -1e-13]"
    np.testing.assert_array_equal(load(text).loops[0].Q, np.diag([1, 0]))


def test_yaml_keeps_names_as_text_and_merges(load):
    scenario = load("loops:\n- &a {name: no, A: 1, B: 1, alpha: 010}\n- {<<: *a, name: 1.10}", "yaml")
    assert [(loop.name, loop.alpha) for loop in scenario.loops] == [("no", 10), ("1.10", 10)]


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("toml", TOML + "noise_varience = 1", 'loop "café": unknown key .* Did you mean "noise_variance"'),
        ("toml", TOML + "horizon = 1", "belongs at the top"),
        ("toml", TOML + "alpha = 0,5", "alpha = 0,5.*decimal comma"),
        ("toml", TOML + 'alpha = "0,5"', "alpha .*decimal comma"),
        ("toml", TOML + 'Q = "[1,5 0; 0 1]"', "Q .*decimal comma"),
        ("toml", TOML + "Q = \"[__import__('os') 1]\"", "an entry of Q .* must be a real number"),
        ("toml", TOML + "R = 2", "R = 2.*duplicate key"),
        ("toml", TOML + "r = 2", "duplicate key R"),
        ("toml", TOML + "loss = { to_bad = 0.1 }", "needs to_bad and to_good"),
        ("toml", "format_version = 99\nnew_key = 1\n" + TOML, "Upgrade"),
        ("toml", "name = 'a'", "at least one loop"),
        ("toml", " \n", "empty"),
        ("toml", "a = " + "[" * 5000, "nested deeper"),
        ("toml", "a." * 50_000 + "a = 1", "nested deeper"),
        ("json", JSON.replace('"R"', '"B"'), "duplicate key 'B'"),
        ("json", JSON.replace("0.001", "NaN"), "R holds NaN"),
        ("json", JSON[:-3], "not valid JSON"),
        ("json", "[" * 100_000, "nested deeper"),
        ("json", "[]", "must be a table"),
        ("yaml", YAML + "    R: 2", "duplicate key 'R'"),
        ("yaml", YAML + "    alpha: 0,5", "decimal comma"),
        ("yaml", YAML + "    alpha:", "alpha has no value"),
        ("yaml", "name: !!python/object/apply:os.getcwd []", "tag .* is not allowed"),
        ("yaml", "a: &a [*a]", "alias"),
        ("yaml", BOMB, "aliases expanded"),
        ("yaml", "[" * 40 + "]" * 40, "nested deeper"),
        ("yaml", YAML + "---\n" + YAML, "2 YAML documents"),
        ("txt", TOML, "must end in"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_file_is_named_with_the_cause(load, suffix, text, message):
    with pytest.raises(InputError, match=rf"plant\.{suffix}: .*{message}"):
        load(text, suffix)


@pytest.mark.parametrize("name", ["冷却水泵".encode("gbk"), "café".encode() + b"\xe9"])
def test_another_or_a_mixed_encoding_can_garble_only_names(tmp_path, name):
    (tmp_path / "plant.toml").write_bytes(b'horizon = 9\nname = "' + name + b'"\n[[loops]]\nA = 1\nB = 1')
    assert Scenario.load(tmp_path / "plant.toml").digest == Scenario([Loop(1, 1)], horizon=9).digest


@pytest.mark.parametrize("name", ["Δ≤", "ÄÖÜ", "°C", "温度"])
def test_a_short_file_of_utf_8_keeps_its_names(tmp_path, name):
    (tmp_path / "plant.toml").write_text(f'name = "{name}"\n[[loops]]\nA = 1\nB = 1\n', encoding="utf-8")
    assert Scenario.load(tmp_path / "plant.toml").name == name


@pytest.mark.parametrize("content", [b"A = \x81\x8d\x8f", "A = 1".encode("utf-16-be")])
def test_bytes_that_are_no_text_are_refused(tmp_path, content):
    (tmp_path / "plant.toml").write_bytes(content)
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        Scenario.load(tmp_path / "plant.toml")


def test_missing_and_huge_files_are_refused(tmp_path):
    with pytest.raises(InputError, match='Did you mean "two-loop"'):
        Scenario.load("twoloop")
    with pytest.raises(InputError, match="no such file"):
        Scenario.load(tmp_path / "huge.toml")
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(33 * 2**20)
    with pytest.raises(InputError, match="the limit is 32 MiB"):
        Scenario.load(tmp_path / "huge.toml")


@pytest.mark.parametrize("suffix", TEXTS)
@given(scenario=scenarios())
def test_a_saved_scenario_loads_back_equal(tmp_path, suffix, scenario):
    scenario.save(path := tmp_path / f"saved.{suffix}")
    loaded = Scenario.load(path)
    assert (loaded, loaded.periods, loaded.wait_sets) == (scenario, scenario.periods, scenario.wait_sets)


@pytest.mark.parametrize("suffix", TEXTS)
def test_built_in_scenarios_and_odd_names_load_back_equal(tmp_path, suffix):
    odd = [Scenario([Loop(1, 1, name=name)], name=name) for name in ('a "b" \\ #: 😀', "null", "1e3", "<<")]
    for scenario in [*map(Scenario.load, BUILTIN_SCENARIOS), *odd]:
        scenario.save(path := tmp_path / f"saved.{suffix}")
        assert Scenario.load(path) == scenario
        assert "format_version" in path.read_text(encoding="utf-8")[:30]
