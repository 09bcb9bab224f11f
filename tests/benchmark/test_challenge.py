"""The challenge: its ids, its referee, its runs and its result."""

import hashlib
import json
import re
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from stmpc_gym import InputError
from stmpc_gym._catalog.ids import FROZEN
from stmpc_gym._support import folders
from stmpc_gym.benchmark import Entry, EntryError, challenge, compare, rank, simulate
from stmpc_gym.benchmark._challenge.entry import Run
from stmpc_gym.benchmark._challenge.rounds import ROUNDS, plan_runs
from stmpc_gym.policies import Periodic

pytestmark = pytest.mark.usefixtures("runs_in_this_process")
BASELINES = ROUNDS["unseen"].baselines
ID = "stmpc/Unseen08-v1"
FIRST_EPISODE = 18_000_000
QUICK = {"ids": "unseen-08", "steps": 100, "seeds": 1, "episodes": 2}
FLAGS = ["--id", "unseen-08", "--steps", 100, "--episodes", 2]
HEAD = """import copy, functools, os, time, types
import gymnasium as gym
import numpy as np
from stmpc_gym import design, pettingzoo, policies
from stmpc_gym.benchmark import WithEnv, compare
TRACK = "{track}"
def walk(env, steps):
    env.reset(seed=0)
    for _ in range(steps):
        env.step(env.action_space.sample())
make = functools.partial(gym.make, observation="samples")
make_vec = functools.partial(gym.make_vec, observation="samples")
def on_samples(train):
    @functools.wraps(train)
    def marking(*arguments, **settings):
        if isinstance(agent := train(*arguments, **settings), types.FunctionType):
            vars(agent).setdefault("observation", "samples")
        return agent
    return marking
@on_samples
def train(env_id, steps, seed):
"""
FIRST_LINE = HEAD.count("\n") + 1


@pytest.fixture
def entry(tmp_path, monkeypatch):
    """Writes an entry with this body. Unless that returns something, its agent waits 6 slots."""
    monkeypatch.chdir(tmp_path)

    def write(body="", track="model-free", name="mine.py"):
        code = textwrap.indent(f"{textwrap.dedent(body).strip()}\nreturn lambda observation: 5\n", "    ")
        Path(name).write_text(HEAD.format(track=track) + code)
        return name

    return write


def test_no_seed_lies_within_a_million_of_another_or_of_any_scored_episode():
    plans = [plan for tuning in (False, True) for plan in plan_runs(ROUNDS["unseen"], tuning, seeds=50)]
    starts = sorted([*{plan.seed for plan in plans}, *{plan.first_episode for plan in plans}])
    assert len(starts) == 440
    assert np.diff(starts).min() >= 10**6
    assert starts[-1] + 10**6 < 2**31  # which every library takes


def test_the_result_is_what_compare_finds_on_the_standard_episodes(entry, cli):
    name = entry("print('chatter')\nreturn lambda observation: 5 + seed // 2_000_000 % 2")
    status, printed, told = cli("challenge", name, *FLAGS, "--seeds", 2, "--format", "json")
    assert (status, "chatter" in told) == (0, True)
    assert sorted(path.name for path in Path("runs/mine").iterdir()) == sorted(Entry.files())
    found, result = json.loads(printed), Entry.load("runs/mine")
    assert found == json.loads(Path("runs/mine/entry.json").read_text()) == result.to_dict()
    assert found["digest"] == hashlib.sha256(Path(name).read_bytes()).hexdigest()
    assert (found["format_version"], found["track"], found["standard"]) == (4, "model-free", False)
    assert {"python", "stmpc-gym", "numpy"} <= found["versions"].keys()
    rows = {"mine": [lambda _: 5, lambda _: 6]} | {each: each for each in BASELINES}
    rows["periodic"] = Periodic(ID, FROZEN["unseen-08"]["periods"], FROZEN["unseen-08"]["offsets"])
    report = compare(ID, rows, episodes=2, seed=FIRST_EPISODE)
    assert result.costs(ID) == pytest.approx(report["mine"].episode_costs, rel=1e-4)
    (row,), cost = found["ids"], report["mine"].cost
    assert row["cost_ci"] == pytest.approx(report["mine"].cost_ci, rel=1e-2)
    assert result.score == pytest.approx(cost / report["periodic"].cost, rel=1e-4)
    assert row["vs_reactive"] == pytest.approx(100 * (cost / report["reactive"].cost - 1), abs=0.1)
    assert report[row["best_baseline"]].cost == min(report[each].cost for each in BASELINES)
    assert "Not standard: 1 of the 20 ids, 100 steps, 2 seeds, 2 episodes." in str(result)


def made_up(rng, ratio=0.8, name="mine"):
    """A result on one network whose true score is `ratio`. Seeds and episodes differ at random."""
    usual = rng.gamma(4, size=200)
    runs = []
    for seed in range(5):
        costs = ratio * usual * rng.normal(1, 0.03) * rng.gamma(9, 1 / 9, size=200)
        runs.append(Run(ID, seed, 10**6, 1.0, "mpc", 0.0, costs.mean(), tuple(costs), 10**6))
    baselines = {ID: dict.fromkeys(BASELINES, tuple(usual))}
    return Entry(name, "model-free", "", 10**6, False, tuple(runs), baselines, {})


def test_the_scores_interval_covers_the_true_score_and_is_not_far_too_wide():
    rng = np.random.default_rng(0)
    results = [made_up(rng) for _ in range(100)]
    low, high = np.array([each.score_ci for each in results]).T
    assert np.mean((low < 0.8) & (high > 0.8)) >= 0.92
    assert np.mean(high - low) < 2 * 4 * np.std([each.score for each in results])


def test_the_order_of_a_files_keys_changes_nothing(tmp_path):
    result = made_up(np.random.default_rng(0))  # its baselines tie
    (tmp_path / "entry.json").write_text(json.dumps(result.to_dict(), sort_keys=True))
    assert Entry.load(tmp_path).to_csv() == result.to_csv()


def test_a_name_stays_text():
    result = made_up(np.random.default_rng(0), name="=$x^$|<b>")
    assert result.to_csv().splitlines()[1].startswith("'=$x^$|<b>,")
    assert "<b>" not in result.to_markdown() + result._repr_html_() + rank([result]).to_markdown()
    assert (
        r"=\$x\textasciicircum{}\$\textbar{}\textless{}b\textgreater{} & model" in rank([result]).to_latex()
    )
    result.plot().draw_without_rendering()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(format_version=5), "Upgrade stmpc-gym"),
        (lambda d: d.pop("digest"), "digest"),
        (lambda d: d.update(track="oracle"), "unknown track"),
        (lambda d: d.update(baselines={}), "lacks runs or baselines"),
        (lambda d: d["runs"][0].update(id="stmpc/Gusty-v1"), "unknown id"),
        (lambda d: d["runs"][0]["episode_costs"].pop(), "the same episodes"),
        (lambda d: d["runs"][0].update(episode_costs=[float("nan")] * 200), "episode_costs"),
    ],
)
def test_a_damaged_result_is_refused(tmp_path, change, message):
    document = made_up(np.random.default_rng(0)).to_dict()
    change(document)
    (tmp_path / "entry.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"entry.json: .*{message}"):
        Entry.load(tmp_path)


@pytest.mark.parametrize(
    "body",
    [
        "walk(make(env_id), 60)",
        "walk(make(env_id, on_infeasible='repair', render_mode='ansi'), 60)",
        "walk(make_vec(env_id, 3), 20)",
        "walk(make_vec(env_id, 2, vectorization_mode='async'), 30)",
        "env = make(env_id); walk(env, 30); walk(copy.deepcopy(env), 30)",
        "env = make_vec(env_id, 3, max_episode_steps=10); walk(env, 22)",  # two of those steps only reset
        "env = pettingzoo.env(env_id, observation='samples'); env.reset(); [env.step(0) for _ in range(60)]",
        """
        from stmpc_gym.sb3 import make_vec_env
        env = make_vec_env(env_id, 3, observation='samples')
        env.reset(); [env.step(np.zeros(3, int)) for _ in range(20)]
        """,
    ],
)
def test_decisions_are_counted_through_every_interface(entry, body):
    assert challenge(entry(body), **QUICK).runs[0].decisions == 60


def test_what_the_file_does_outside_train_counts_too(entry):
    path = Path(entry("walk(ENV, 50)"))
    path.write_text(path.read_text() + f"ENV = make({ID!r})\nwalk(ENV, 10)\n")
    assert challenge(path, **QUICK).runs[0].decisions == 60


def test_validation_counts_whether_it_is_stepped_or_compiled(entry):
    name = entry("compare(env_id, {'a': lambda _: 5}, episodes=1)", "model-aided")
    # compare runs the function's first episode twice, and the MPC too.
    episodes = [simulate(ID, policy) for policy in (lambda _: 5, lambda _: 5, "mpc")]
    expected = sum(len(episode.decisions) for episode in episodes)
    assert challenge(name, **QUICK | {"steps": 5000}).runs[0].decisions == expected


def test_the_budget_may_be_passed_by_five_percent(entry, cli):
    assert cli("challenge", entry("walk(make(env_id), 105)"), *FLAGS, "--seeds", 1)[0] == 0
    for body in (
        "walk(make(env_id), 106)",
        "walk(make_vec(env_id, 2, vectorization_mode='async'), 53)",
    ):
        status, _, told = cli("challenge", entry(body), *FLAGS, "--out", "over")
        assert (status, "over 105 decisions, and its budget is 100" in told) == (2, True)


AIDS = {
    "make(env_id, observation='features').reset()": "the features",
    "make_vec(env_id, 2, reward='advantage').reset()": "the advantage reward",
    "make(env_id, control='mpc').reset()": 'the gains "mpc"',
    "make(env_id, control='periodic:6').reset()": 'the gains "periodic:6"',
    "make(env_id, channels=2).reset()": "another scenario",
    "make(env_id, horizon=50).reset()": "another scenario",
    "gym.make(env_id).reset()": 'the predictions. Make the environment with observation="samples"',
    "policy = lambda seen: 5; policy.observation = 'raw'; return policy": 'policy.observation = "samples"',
    "gym.make('stmpc/Polling-v2', scenario=env_id, control='scenario').reset()": "a network without booking",
    "policies.WaitCosts(env_id)": "design tables or baselines",
    "env = make(env_id); env.reset(); env.unwrapped.true_states()": "the true states",
    "design.designers(env_id)": "design tables or baselines",
    "policies.Lookahead(env_id)": "design tables or baselines",
    "compare(env_id, {'a': lambda _: 5}, episodes=1)": "design tables or baselines",
    "return 'reactive'": "design tables or baselines",
    "return policies.RoundRobin(env_id)": "design tables or baselines",
    "return WithEnv(lambda o, i: 5, lambda: make(env_id, observation='features'))": "the features",
    "return WithEnv(lambda o, i: 5, lambda: make(env_id, control='mpc'))": 'the gains "mpc"',
}


def test_no_track_takes_a_policy_for_polling(entry, cli):
    status, _, told = cli("challenge", entry("return 'polled:predict'", "model-aided"), *FLAGS)
    assert (status, "the challenge is to book slots" in told) == (2, True)


@pytest.mark.parametrize(("body", "aid"), AIDS.items())
def test_an_aid_is_for_the_model_aided_track_alone(entry, cli, body, aid):
    body = f"make(env_id).reset()\n{body}"
    assert challenge(entry(body, "model-aided"), "aided", **QUICK | {"steps": 5000}).track == "model-aided"
    status, _, told = cli("challenge", entry(body), *FLAGS)
    assert (status, aid in told, "Traceback" in told) == (2, True, False)
    assert "mine.py" in told and "the model-free track may not use" in told


def test_a_model_free_entry_may_choose_the_inputs(entry):
    (run,) = challenge(entry("return lambda observation: (5, 0.0)"), **QUICK).runs
    idle = compare(ID, {"a": lambda observation: (5, 0.0)}, episodes=2, seed=FIRST_EPISODE)["a"]
    assert run.cost == pytest.approx(idle.cost, rel=1e-4)


ZERO_SHOT = QUICK | {"round": "zero-shot", "ids": ["unseen-08", "unseen-03"], "seeds": 2}


def test_one_training_on_any_network_serves_all_ids_of_the_zero_shot_round(entry):
    body = """
        open("calls", "a").write(env_id + " ")
        walk(env := make(env_id), 60)
        return WithEnv(lambda observation, info: 5 + seed // 2_000_000 % 2, lambda: env)
    """
    result = challenge(entry(body), **ZERO_SHOT)
    assert Path("calls").read_text().split() == ["stmpc/AnyNetwork-v1"] * 2
    assert [run.decisions for run in result.runs] == [60] * 4
    own = compare(ID, {"a": [lambda _: 5, lambda _: 6]}, episodes=2, seed=FIRST_EPISODE)["a"]
    assert result.costs(ID) == pytest.approx(own.episode_costs, rel=1e-4)

    beside = rank([result, challenge(entry(name="other.py"), **QUICK)])
    header, *rows = (line for line in beside.to_markdown().splitlines() if line.startswith("|"))
    assert re.search(r"no decisions.*100 decisions", header)
    assert {"mine", "other", "sample-rule"} <= {row.split("|")[1].strip() for row in rows}


@pytest.mark.parametrize(
    ("body", "track", "message"),
    [
        ("make(env_id, networks=['unseen-03']).reset()", "model-aided", "is to stay unseen"),
        ("make('stmpc/Unseen03-v1').reset()", "model-aided", "is to stay unseen"),
        (
            "return WithEnv(lambda o, i: 5, lambda: make(env_id, observation='features'))",
            "model-free",
            "the features",
        ),
    ],
)
def test_fouls_of_the_zero_shot_round(entry, body, track, message):
    with pytest.raises(InputError, match=message):
        challenge(entry(body, track), **ZERO_SHOT)


def test_looking_at_another_id_and_deriving_from_policy_are_no_aids(entry):
    body = """
        make("stmpc/Gusty-v1", observation="features").observation_space
        members = {"observation": "samples", "choose": lambda self, seen, masks: masks.argmax(axis=1)}
        return type("Mine", (policies.Policy,), members)
    """
    assert challenge(entry(body), **QUICK).runs[0].gains == "scenario"


@pytest.mark.parametrize(
    "body",
    [
        "return WithEnv(lambda o, i: 5, lambda: walk(make(env_id), 60) or make(env_id))",
        "once = [60]\nreturn lambda seen: once and walk(make(env_id), once.pop()) or 5",
    ],
)
def test_all_but_the_scored_episodes_count(entry, body):
    assert challenge(entry(body), **QUICK).runs[0].decisions == 60


def test_an_agent_is_never_scored_under_other_gains_than_it_trained_under(entry):
    with pytest.raises(InputError, match="trained under the gains mpc, but would be scored under scenario"):
        challenge(entry("walk(make(env_id, control='mpc'), 9)", "model-aided"), **QUICK)
    same = entry("walk(make(env_id, control='periodic:7'), 9)", "model-aided")
    assert challenge(same, "same", **QUICK).runs[0].gains == "scenario"


def test_settings_reach_train_and_are_recorded(entry, cli):
    Path(name := entry("return lambda observation: wait")).write_text(
        Path(name).read_text().replace("seed):", "seed, wait=0, label=''):")
    )
    flags = [*FLAGS, "--seeds", 1, "--set", "wait=5", "--set", "label=Mixed"]
    assert "mine wait=5 label=Mixed, model-free." in cli("challenge", name, *flags)[1]
    result = Entry.load("runs/mine")
    assert result.settings == {"wait": 5, "label": "Mixed"}
    assert result.score == challenge(entry(name="plain.py"), **QUICK).score
    with pytest.raises(InputError, match="are of the settings"):
        challenge(name, **QUICK, settings={"wait": 4}, resume=True)
    with pytest.raises(InputError, match="cannot take env_id, steps, seed, wiat"):
        challenge(name, "other", **QUICK, settings={"wiat": 4})


def test_agents_are_kept_and_only_those_are_replaced(entry):
    body = (
        "policy = lambda seen: 5\npolicy.save = lambda path: open(path + '.bin', 'w').close()\nreturn policy"
    )
    result = challenge(name := entry(body), **QUICK | {"seeds": 2})
    first, second = (Path("runs/mine", *run.files) for run in result.runs)
    assert (first.as_posix(), second.exists()) == (
        "runs/mine/agents/unseen-08-100-1000000000/agent.bin",
        True,
    )
    (theirs := Path("runs/mine/agents/notes.txt")).touch()
    challenge(name, **QUICK, overwrite=True)
    assert (first.exists(), second.parent.exists(), theirs.exists()) == (True, False, True)
    Path("runs/mine/unfinished.json").write_text("theirs")
    with pytest.raises(InputError, match=r"unfinished\.json"):
        challenge(name, **QUICK, overwrite=True)


SAVING = """
    assert os.path.exists("sound") and not (os.path.exists("half") and seed // 2_000_000 % 2)
    def save(path):
        os.makedirs(path + "/.cache")
        for name in ("weights", ".metadata", ".cache/.obsolete"):
            open(f"{path}/{name}", "w").write(name)
    policy = lambda seen: 5
    policy.save = save
    return policy
"""


def test_every_file_of_an_agent_is_kept(entry):
    Path("sound").touch()
    (run,) = challenge(entry(SAVING), **QUICK).runs
    kept = {Path("runs/mine", name).read_text() for name in run.files}
    assert kept == {"weights", ".metadata", ".cache/.obsolete"}


def test_an_overwrite_that_fails_at_once_leaves_the_unfinished_runs_whole(entry):
    name, asked = entry(SAVING), QUICK | {"seeds": 2}
    Path("sound").touch()
    Path("half").touch()
    with pytest.raises(EntryError, match="1 of the 2 runs are finished"):
        challenge(name, **asked)
    Path("sound").unlink()
    with pytest.raises(EntryError):
        challenge(name, **asked, overwrite=True)
    Path("half").rename("sound")
    files = [name for run in challenge(name, **asked, resume=True).runs for name in run.files]
    assert [Path("runs/mine", name).exists() for name in files] == [True] * 6


def test_a_resume_after_a_kill_during_the_last_move_finds_the_finished_runs(entry, monkeypatch):
    name = entry("open('calls', 'a').write('x')")

    def delete(path, usual=folders.delete):
        usual(path)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folders, "delete", delete)
        challenge(name, **QUICK)
    assert len(challenge(name, **QUICK, resume=True).runs) == 1
    assert Path("calls").read_text() == "x"


def test_files_beside_the_entry_are_part_of_it(entry):
    Path("helper.py").write_text("import deeper\nWAIT = deeper.WAIT")
    digests = set()
    for wait in (5, 4):
        Path("deeper.py").write_text(f"WAIT = {wait}" + " " * wait)
        result = challenge(entry("import helper\nreturn lambda seen: helper.WAIT"), **QUICK, overwrite=True)
        digests.add((result.digest, result.score))
    assert len({digest for digest, _ in digests}) == len({score for _, score in digests}) == 2
    Path("hidden.py").touch()
    with pytest.raises(InputError, match=r"uses hidden\.py, which no import statement names"):
        challenge(entry("__import__('hidden')"), **QUICK, overwrite=True)
    del sys.modules["hidden"]


def test_an_uneven_interval_has_its_two_ends_and_says_what_it_covers(entry):
    name = entry("return lambda observation: 5 + seed // 2_000_000 % 2 * 6")
    two, one = (" ".join(str(challenge(name, f"{n}", **QUICK | {"seeds": n})).split()) for n in (2, 1))
    assert re.search(r"100 [\d.]+ \([\d.e+-]+ to [\d.e+-]+\)", two)
    assert "over training seeds and episodes" in two and "over episodes alone" in one


@pytest.mark.parametrize(
    ("body", "track", "message"),
    [
        ("try: design.designers(env_id)\nexcept Exception: pass", "model-free", "design tables"),
        (
            "env = make(env_id)\n"
            "return WithEnv(lambda o, i: len(env.unwrapped.true_states()) - 1, lambda: env)",
            "model-aided",
            "may not see the true states when it decides",
        ),
        ("return None", "model-free", "train returned nothing"),
        ("return ['mpc', 'mpc']", "model-aided", "train returned 2 policies"),
        ("", "model_free", "TRACK is 'model_free'"),
    ],
)
def test_other_fouls(entry, body, track, message):
    with pytest.raises(InputError, match=f"mine.py.*{message}"):
        challenge(entry(body, track), **QUICK)


def test_a_model_aided_agent_may_bring_its_own_gains(entry):
    result = challenge(entry("return policies.Periodic(env_id, 6)", "model-aided"), **QUICK)
    assert "own-gains" in result.runs[0].flags and "gains or inputs of its own" in str(result)
    own = compare(ID, "periodic:6", episodes=2, seed=FIRST_EPISODE)["periodic:6"]
    assert (result.runs[0].gains, result.runs[0].cost) == ("periodic:6", pytest.approx(own.cost, rel=1e-4))


@pytest.mark.parametrize(
    ("body", "last"),
    [
        ("1 / ('03' not in env_id)", "ZeroDivisionError"),
        ("return lambda observation: observation[999]", "IndexError"),
        ("make(env_id, rewad='cost')", "Did you mean"),
        ("raise SystemExit(0)", "SystemExit"),
        ("def (", "SyntaxError"),
    ],
)
def test_a_mistake_gives_its_own_traceback_before_any_long_run(entry, cli, body, last):
    status, _, told = cli("challenge", entry(f"assert steps <= 5000, 'a long run'; {body}"))
    assert (status, last in told.splitlines()[-1], "AssertionError" in told) == (1, True, False)
    frames = told.split("Traceback")[-1].split("File ")[1:]
    assert frames[0].startswith('"mine.py"') and any(
        f'"mine.py", line {FIRST_LINE}' in each for each in frames
    )
    assert not Path("runs").exists()


def test_an_entry_that_ignores_steps_does_not_hold_up_the_trial(entry):
    name = entry("walk(make_vec(env_id, 1000), 110)")
    assert challenge(name, **QUICK | {"steps": 110_000}).runs[0].decisions == 110_000


FLAKY = """
    open("calls", "a").write(str(number := seed // 2_000_000 % 50))
    if number == 1 and steps > 10_000 and os.path.exists("broken"):
        {}
"""


def test_a_failed_run_costs_only_itself(entry):
    name, asked = entry(FLAKY.format("raise MemoryError")), QUICK | {"steps": 20_000, "seeds": 3}
    Path("broken").touch()
    with pytest.raises(EntryError, match=r"(?s)MemoryError.*2 of the 3 runs are finished"):
        challenge(name, **asked)
    with pytest.raises(InputError, match="Add --resume"):
        challenge(name, **asked)
    Path("broken").unlink()
    assert len(challenge(name, **asked, resume=True).runs) == 3
    assert len(challenge(name, **asked | {"seeds": 4}, resume=True).runs) == 4
    assert Path("calls").read_text() == "2012" + "1" + "3"  # the first call is the trial


def test_resuming_refuses_what_would_mix_or_drop_runs(entry):
    name, asked = entry(), QUICK | {"seeds": 2}
    challenge(name, **asked, resume=True)
    before = Path("runs/mine/entry.json").read_bytes()
    changes = {"steps": 200, "seeds": 1, "episodes": 3, "ids": "unseen-04"}
    for (key, value), word in zip(
        changes.items(), ["100 steps", "left out", "episodes", "left out"], strict=True
    ):
        with pytest.raises(InputError, match=word):
            challenge(name, **asked | {key: value}, resume=True)
    with pytest.raises(InputError, match="standard"):
        challenge(name, **asked | {"ids": "practice-08"}, tuning=True, resume=True)
    with pytest.raises(InputError, match="json exists"):
        challenge(name, **asked)
    with pytest.raises(InputError, match="before it was changed"):
        challenge(entry("assert seed % 4_000_000 == 0 or os.path.exists('mended')"), **asked, resume=True)
    with pytest.raises(EntryError):
        challenge(name, **asked, overwrite=True)
    assert Path("runs/mine/entry.json").read_bytes() == before
    Path("mended").touch()
    assert challenge(name, **asked, overwrite=True, resume=True).digest != json.loads(before)["digest"]


def test_tuning_has_episodes_of_its_own(entry):
    name = entry("return WithEnv(lambda o, i: 5, lambda: make(env_id))")
    result = challenge(name, **QUICK | {"ids": "practice-00"}, tuning=True)
    own = compare("practice-00", {"a": lambda observation: 5}, episodes=2, seed=530_000_000)["a"]
    assert result.runs[0].cost == pytest.approx(own.cost, rel=1e-4)


def test_on_one_network_the_row_and_the_score_have_one_interval():
    result = made_up(np.random.default_rng(0))
    (row,), (total,) = (result.to_dict()[key] for key in ("ids", "budgets"))
    for key in ("ratio_ci", "vs_reactive_ci", "vs_adaptive_ci"):
        assert row[key] == total[key]


def test_rank_tells_settings_apart_and_keeps_each_on_its_line():
    result = made_up(np.random.default_rng(0))
    settings = [{"learning_rate": 0.001}, {"learning_rate": 0.003}, {"note": "a\n| b"}]
    ranking = rank(replace(result, settings=each) for each in settings)
    assert list(ranking.entries) == [
        "mine learning_rate=0.001",
        "mine learning_rate=0.003",
        "mine note=a | b",
    ]
    assert r"| mine note=a \| b | model-free |" in ranking.to_markdown()
    labels = [label.get_text() for label in ranking.plot().axes[0].get_yticklabels()]
    assert len(set(labels)) == len(labels) == 6
