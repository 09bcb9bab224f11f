"""Whatever the user passes becomes a `Policy` here, once. Nothing behind this asks what it was."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete, Tuple

from stmpc_gym._support.catalog import UsualGains
from stmpc_gym._support.errors import InputError, shown, warn
from stmpc_gym._support.types import BoolArray, Observation
from stmpc_gym._support.values import flag
from stmpc_gym.design import ControlLaw, control_law
from stmpc_gym.policies._base import Asker, Policy, Traits, control_of, require_pair, wants_features
from stmpc_gym.policies._own_env import HOW, InOwnEnv, Setting, Stack, WithEnv
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import MODES, Actions, Features, features_for, mode_of

_OTHER_FEATURES = (
    'it was given the features of action="wait". If it chooses inputs too, set its attribute action to "box" '
    'or "hybrid".'
)


class Assumed(NamedTuple):
    """The caller's `control` and `shield`. None leaves each to the policy."""

    control: ControlLaw | None = None
    shield: bool | None = None
    usual: ControlLaw | None = None  # the id's gains, for a model or a function that names none

    @classmethod
    def of(cls, scenario: Scenario, control: Any, shield: Any) -> "Assumed":
        law = None if control is None else control_of(scenario, control)
        if law:
            law.check_fit(scenario)
        shield = None if shield is None else flag("shield", shield)
        return cls(None, shield, law) if isinstance(control, UsualGains) else cls(law, shield)


def as_policy(given: Any, scenario: Scenario, assumed: Assumed | None = None) -> Policy:
    """A policy, a class, a `WithEnv`, a model or a function, ready to run on this scenario."""
    assumed, built = assumed or Assumed(), given(scenario) if isinstance(given, type) else given
    if isinstance(built, Policy):
        return _under(built.for_scenario(scenario), scenario, assumed)
    if isinstance(built, WithEnv):
        return InOwnEnv(built, scenario)
    if hasattr(built, "predict"):
        return Model(built, scenario, assumed).or_through_its_wrappers()
    if callable(built):
        return Function(built, scenario, assumed)
    raise InputError(
        f"{shown(built)} is not a policy. Give an object with predict, or a function of the observation."
    )


def _under(policy: Policy, scenario: Scenario, assumed: Assumed) -> Policy:
    """A fixed or random schedule runs under any gains. The others decide by their own, and keep them."""
    control, shield, _ = assumed
    if control is not None and policy._traits.any_gains and not policy.control.has_gains_of(control):
        policy = copy.copy(policy)
        policy.control = control
    keeps_its_own = policy.shield or policy._traits.foreign
    if shield and not keeps_its_own and control_of(scenario, policy).has_gains_of(control_law(scenario)):
        policy = copy.copy(policy)
        policy.shield = True
    return policy


class _Adapter(Policy):
    """Takes `control` and `shield` from the object, else from its environment, else from the caller."""

    def __init__(self, inner: Any, scenario: Scenario, assumed: Assumed, stack: Stack | None = None) -> None:
        control, shield = (getattr(inner, name, None) for name in ("control", "shield"))
        own = stack and stack.setting(stated=control is not None and shield is not None)
        if own:
            control, shield = (
                own.control if control is None else control,
                own.shield if shield is None else shield,
            )
        known = [each for each in (control, assumed.control, assumed.usual) if each is not None]
        super().__init__(scenario, known[0] if known else "mpc")
        self.inner, self.shield = inner, bool(assumed.shield if shield is None else shield)
        self._traits, self._normalisers = Traits(foreign=True), stack.normalisers() if stack else []
        space: type = type(getattr(inner, "action_space", None))
        named = getattr(inner, "action", None)
        self._stated_action = (
            named
            if isinstance(named, str) and named in MODES
            else {Box: "box", Tuple: "hybrid", Discrete: "wait"}.get(space, own and own.action)
        )
        self._action = self._stated_action or "wait"
        featured = (
            wants_features(inner)
            or _has_bounds_of_features(inner)
            or (own and own.features and not hasattr(inner, "observation"))
        )
        self._features = features_for(scenario, self.control, self._action) if featured else None
        if not known and self._action == "wait":
            self.assumption = self.description = (
                f"assumed to be {'trained' if hasattr(inner, 'predict') else 'meant to run'} under the gains "
                f"of mpc{'' if self.shield else ', without the shield'}; if not, give --control and --shield "
                "(control=, shield=), or use WithEnv"
            )

    def _seen(self, observations: Observation) -> Observation:
        seen = self._features(observations) if self._features else observations
        for normaliser in self._normalisers:
            seen = normaliser.normalize_obs(seen)
        return seen

    @contextmanager
    def _acting(self) -> Iterator[None]:
        """The features differ between the action modes, so a policy that gets the wrong ones is told."""
        try:
            yield
        except Exception as error:
            if self._may_have_other_features():
                error.add_note(_OTHER_FEATURES)
            raise

    def _checked(self, actions: Any) -> Any:
        if self._may_have_other_features() and mode_of(actions) != "wait":
            raise InputError(_OTHER_FEATURES)
        return actions

    def _may_have_other_features(self) -> bool:
        return isinstance(self._features, Features) and not self._stated_action


class Function(_Adapter):
    """A function from one observation to one action."""

    def predict(self, observations: Observation, running: BoolArray) -> Any:  # type: ignore[override]
        """The episodes that have ended get any of the others' actions."""
        with self._acting():
            results = [_action_in(self.inner(seen)) for seen in self._seen(observations[running])]
        actions = [results[place] for place in np.maximum(np.cumsum(running) - 1, 0)]
        pairs = [type(action) is tuple for action in actions]
        shapes = {
            np.shape(action[1] if pair else action) for action, pair in zip(actions, pairs, strict=True)
        }
        if len(shapes) > 1 or len(set(pairs)) > 1:
            raise InputError("its actions differ in form. Pad inputs with 0 to the most that any loop has.")
        if pairs[0]:
            return self._checked(([wait for wait, _ in actions], np.array([u for _, u in actions]))), None
        if np.ndim(actions[0]) and mode_of(actions) != "box":
            raise InputError("it returned an array. A function gets one observation and returns one action.")
        return self._checked(actions), None


class Model(_Adapter):
    """An object with Stable-Baselines3's `predict`."""

    def __init__(self, inner: Any, scenario: Scenario, assumed: Assumed) -> None:
        self._stack, self._ask, self._warned = _environment(inner), Asker(inner), False
        super().__init__(inner, scenario, assumed, self._stack)
        if self._normalisers:
            self.description = "; ".join(filter(None, [self.description, "with its VecNormalize statistics"]))

    def or_through_its_wrappers(self) -> Policy:
        """We can stand in for its environment only if we know what each wrapper there does."""
        stack, self._stack = self._stack, None
        if not stack or not (unknown := stack.unknown_wrappers()):
            if hasattr(self.inner, "observation_space") and hasattr(self.inner, "action_space"):
                self._check_spaces(self.scenario)
            return self
        changing = stack.changing_wrappers()
        # Stable-Baselines3's models take what their environment gives. Another's predict may do its own part.
        if changing and not hasattr(self.inner, "_last_obs"):
            raise InputError(
                f"its environment has the wrapper {changing[0]}, which changes observations or actions. {HOW}"
            )
        own = stack.setting(stated=True)
        Policy(own.scenario).for_scenario(self.scenario)
        self.assumption = f"assumed to need nothing of the wrapper {unknown[0]}"
        setting = Setting(self.scenario, self.control, self.shield, own.action, own.features)
        return InOwnEnv(
            WithEnv(self.inner, partial(_itself, stack.env)),
            self.scenario,
            setting,
            None if changing else self,
        )

    def predict(self, observations: Observation, state: Any, episode_start: Any) -> Any:  # type: ignore[override]
        with self._acting():
            masks = partial(self.layout.masks, observations)
            actions, state = self._ask(
                self._seen(observations), masks, state=state, episode_start=episode_start
            )
        if self._action == "hybrid":
            require_pair(actions)
        elif not (self._stated_action or self._warned) and self._looks_like_inputs(state, len(observations)):
            self._warned = True
            warn(
                "the second part of what predict returns counts as its recurrent state. If it is the inputs, "
                "return "
                '((waits, inputs), None). If not, set the attribute action = "wait" to say so.'
            )
        return self._checked(actions), state

    def _looks_like_inputs(self, state: Any, rows: int) -> bool:
        most = max(loop.inputs for loop in self.scenario.loops)
        is_real = isinstance(state, np.ndarray) and state.dtype.kind == "f"
        return is_real and (
            state.shape == (rows, most) or (state.shape == (rows,) and "state" not in self._ask.takes)
        )

    def _check_spaces(self, scenario: Scenario) -> None:
        space, actions = self.inner.observation_space, Actions(scenario, self._action).space()
        own = (self._features or self.layout).space()
        if (space.shape, self.inner.action_space) != (own.shape, actions):
            raise InputError(
                f"it takes observations of shape {space.shape} and acts in {self.inner.action_space}, so it "
                f'does not fit the scenario "{scenario.name}", which has {own.shape} and '
                f"{actions}."
            )
        last = getattr(self.inner, "_last_obs", None)  # Stable-Baselines3 saves it with the model
        flags = np.zeros(0) if last is None else np.asarray(last)[..., (self._features or self.layout).mask]
        if not self._normalisers and not (space == own and np.isin(flags, (0, 1)).all()):
            raise InputError(
                "it was trained on observations that a wrapper had changed. For VecNormalize, load its "
                "statistics with VecNormalize.load(path, env), then the model with load(path, env=that), "
                f"and pass the model to compare. For another wrapper: {HOW}"
            )


def _action_in(result: Any) -> Any:
    """A pair is a wait with its input, or else an action with a state, as `predict` returns it."""
    if not isinstance(result, tuple):
        return result
    if (
        len(result) == 2
        and isinstance(result[1], float | np.floating | list | np.ndarray)
        and np.ndim(result[0]) == 0
    ):
        return result[0], np.atleast_1d(result[1])
    return _action_in(result[0])


def _itself(env: Any) -> Any:
    return env


def _has_bounds_of_features(model: Any) -> bool:
    low = getattr(getattr(model, "observation_space", None), "low", None)
    return low is not None and bool(np.all(low == -Features.BOUND))


def _environment(model: Any) -> Stack | None:
    """The one that it was trained in, if it still has that, and that is open and is ours."""
    env = model.get_env() if hasattr(model, "get_env") else getattr(model, "env", None)
    with suppress(InputError, OSError, EOFError, gymnasium.error.Error):
        return Stack(env)
    return None
