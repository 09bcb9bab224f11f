import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from gymnasium.wrappers import RecordVideo

from stmpc_gym import Loop, Scenario
from stmpc_gym._plots.scene import Pen
from stmpc_gym.benchmark import compare, simulate
from tests.support import make, play


def test_frames_keep_their_size_and_follow_the_episode():
    env = make(Scenario([Loop(1, 1, name=r"$\broken{$")]), render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    for _ in range(30):
        env.step(4)
    later = env.render()
    assert (first.shape, first.dtype, first.shape[2]) == (later.shape, np.uint8, 3)
    assert (first != later).any()


def test_text_shows_the_calendar():
    env = make("paper-two-loop", render_mode="ansi")
    env.reset(seed=0)
    env.step(0)
    env.step(1)
    text = env.render()
    assert "integrator decides; feasible waits [2, 3, 4, 5]" in text
    assert "o|?....." in text
    assert "o|.+...." in text


def test_the_window_is_drawn_and_closed():
    from matplotlib import pyplot

    env = make("paper-single", render_mode="human")
    env.reset(seed=0)
    env.step(0)
    twin = make("paper-single", render_mode="rgb_array")
    twin.reset(seed=0), twin.render(), twin.step(0)
    np.testing.assert_array_equal(np.asarray(pyplot.gcf().canvas.buffer_rgba())[..., :3], twin.render())
    env.close()
    assert not pyplot.get_fignums()


def test_record_video(tmp_path):
    env = RecordVideo(make("paper-single", render_mode="rgb_array", horizon=10), str(tmp_path / "video"))
    play(env, lambda *_: 4)
    env.close()
    (video,) = (tmp_path / "video").glob("*.mp4")
    assert video.stat().st_size > 1000


def test_balance_is_drawn_as_a_moving_scene():
    env = make("balance", render_mode="rgb_array")
    env.reset(seed=0, options={"initial_states": [[0.5, 0]] * 4 + [[1, 0, 0.1, 0]] * 4})
    first = env.render()
    for _ in range(20):
        env.step(7)
    rigs = slice(30, 300)
    assert (env.metadata["render_fps"], first.dtype, first.shape[2]) == (50, np.uint8, 3)
    assert (first[rigs] != env.render()[rigs]).any()


def test_an_episode_figure_shows_limits_trips_and_rough_spells():
    legend = simulate("balance", "random").plot().legends[0]
    assert {"limit", "trip", "rough spell"} <= {text.get_text() for text in legend.get_texts()}


@pytest.mark.parametrize("count", [1, 3, 40])
def test_any_network_is_drawn_from_its_start_to_its_divergence(count):
    wild = Loop(9 * np.eye(6), np.eye(6), name="two\u2028lines \N{SNOWMAN}", input_limit=1e-3, count=count)
    still = Loop(0.5, 1, initial_state=0, loss={"by_slot": [0.9, 0]})
    env = make(Scenario([wild, still], max_wait=2, channels=count + 1), render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    while not env.step(0)[2]:
        pass
    assert first.shape == env.render().shape
    assert [size % 16 for size in first.shape[:2]] == [0, 0]


def test_a_chart_shows_the_state_above_the_input():
    def heights(colour, state):
        env = make(Scenario([Loop(1, 1, initial_state=state)], max_wait=9), render_mode="rgb_array")
        env.reset(seed=0), env.step(8)
        return np.nonzero((np.abs(env.render()[50:160, 100:].astype(int) - colour) < 30).all(axis=2))[
            0
        ].mean()

    blue, black = (0, 114, 178), (0, 0, 0)
    assert heights(blue, 1) < heights(blue, -1) < heights(black, -1) < heights(black, 1)


def test_a_hanging_pendulum_stays_in_its_cell():
    env = make("swing-up", render_mode="rgb_array")
    env.reset(seed=0, options={"initial_states": [[3.1, 0]] * 8})
    assert (env.render()[162:167] == 255).all()


@pytest.mark.parametrize("room", [20, 110, 400])
def test_a_name_is_shortened_to_its_room_and_keeps_its_end(room):
    frames = []
    for end in "12":
        pen = Pen(500, 20)
        assert pen.text(0, 10, "W" * 300 + end, room=room) <= room + 1
        frames.append(pen.pixels())
    assert room == 20 or (frames[0] != frames[1]).any()


def test_figures_are_drawn_without_tex_whatever_the_settings(monkeypatch):
    monkeypatch.setattr("matplotlib.texmanager.TexManager.make_dvi", lambda *_: pytest.fail("it reached TeX"))
    with matplotlib.rc_context({"text.usetex": True}):
        assert compare("two-loop", ["mpc", "round-robin"], episodes=2).plot()._repr_png_()
        assert simulate("integrator").plot()._repr_png_()
        for name in ("TwoLoop", "Balance"):
            env = gym.make(f"stmpc/{name}-v2", render_mode="rgb_array")
            env.reset(seed=0)
            assert env.render().std() > 0
