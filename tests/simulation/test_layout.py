import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stmpc_gym.benchmark import simulate
from stmpc_gym.policies import SelfTriggeredMPC
from stmpc_gym.simulation import ObservationLayout
from tests.support import make, play, scenarios


@given(st.floats(-1e15, 1e15))
def test_the_kernel_squashes_as_the_layout_does_and_it_inverts(x):
    env = make("integrator")
    observation, _ = env.reset(seed=0, options={"initial_states": [x]})
    assert observation[env.unwrapped.layout.sample] == np.float32(ObservationLayout.squash(x))
    assert ObservationLayout.unsquash(ObservationLayout.squash(x)) == pytest.approx(x, rel=1e-13)
    assert env.unwrapped.layout.decode(observation).sample == pytest.approx(x, rel=3e-6, abs=1e-37)


@given(scenarios())
def test_the_observation_decodes_to_what_the_controller_knows(scenario):
    env, policy, trace = make(scenario), SelfTriggeredMPC(scenario), simulate(scenario)
    layout, booked = env.unwrapped.layout, np.zeros(len(scenario.loops))
    for observation, info, _, _, after in play(env, lambda observation, _: policy.predict(observation)[0])[0]:
        seen, now = layout.decode(observation), info["time"]
        assert observation in env.observation_space
        assert (seen.loop, seen.mask.tolist()) == (info["loop"], info["action_mask"].tolist())
        assert seen.remaining == pytest.approx(1 - now / scenario.horizon)
        np.testing.assert_array_equal(seen.countdowns, booked - now)
        for index, loop in enumerate(scenario.loops):
            heard = max(d.slot for d in trace.decisions if d.loop == index and d.received and d.slot <= now)
            x = trace.states[index][heard]
            for u in trace.inputs[index][heard:now]:
                x = loop.A @ x + loop.B @ u
            assert seen.ages[index] == now - heard
            np.testing.assert_allclose(seen.predictions[layout.states_of[index]], x, rtol=1e-5, atol=1e-9)
            if booked[index] > now:
                np.testing.assert_allclose(
                    seen.inputs[layout.inputs_of[index]], trace.inputs[index][now], 1e-5, 1e-9
                )
        own = seen.predictions[layout.states_of[info["loop"]]]
        np.testing.assert_array_equal(seen.sample, np.pad(own, (0, len(seen.sample) - len(own))))
        booked[info["loop"]] = now + after["wait"]
