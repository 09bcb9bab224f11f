"""What scenarios share through a cache can neither leak from one to another nor be changed."""

import numpy as np
import pytest

from stmpc_gym import Loop, Scenario
from stmpc_gym.design import arrange, control_law, designers
from stmpc_gym.policies import by_name
from tests.release.record import RIG


def arrays_in(value, seen):
    """All that can be reached through public attributes."""
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple | list):
        for each in value:
            yield from arrays_in(each, seen)
    elif type(value).__module__.startswith("stmpc_gym") and id(value) not in seen:
        seen[id(value)] = value
        names = [name for name in getattr(value, "__dict__", ()) if name[0] != "_"]
        for name in names:
            yield from arrays_in(getattr(value, name), seen)


def test_twins_keep_their_own_names():
    for name in ("level", "height"):
        loop = Loop(1, 1, noise_variance=1, count=3, state_names=[name], input_names=[f"{name} valve"])
        scenario = Scenario([loop], waits=[4, 8, 16])
        for own in (arrange(scenario).loops[0], designers(scenario)[0].loop):
            assert own.labels == ((name,), (f"{name} valve",))


def test_nothing_that_a_designer_hands_out_changes_it():
    for designer in designers(RIG):
        shared = [designer, designer.riccati(3), designer.table(3), designer.free]
        assert not any(array.flags.writeable for array in arrays_in(shared, {}))
        designer.rates.clear()
        assert designer.rates
        with pytest.raises(AttributeError, match="share their designers"):
            designer.period = 1
    assert not any(array.flags.writeable for array in arrays_in(control_law(RIG), {}))


@pytest.mark.parametrize("name", ["mpc", "best-periodic", "noise-aware", "lookahead", "learned", "whittle"])
def test_two_policies_share_no_array_that_can_be_written(name):
    first, second = (list(arrays_in(by_name("two-loop", name), {})) for _ in range(2))
    assert first
    assert not any(a.flags.writeable and np.shares_memory(a, b) for a in first for b in second)
