"""Asking a policy, a model or a function for its decisions, each in the way that it expects."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, warn
from stmpc_gym._support.types import BoolArray, Observation
from stmpc_gym.policies._base import Policy, wants_features
from stmpc_gym.simulation import Features, features_for, mode_of

_OTHER_FEATURES = (
    'it was given the features of action="wait". If it chooses inputs too, set its attribute action to "box" '
    'or "hybrid".'
)


class PredictAdapter:
    """Calls `predict` with those of Stable-Baselines3's arguments that it takes."""

    def __init__(self, predict: Callable[..., Any]) -> None:
        parameters = inspect.signature(predict).parameters
        self.takes = set(parameters)
        self._may_refuse_masks = False
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            self._may_refuse_masks = "action_masks" not in self.takes
            self.takes |= {"state", "episode_start", "deterministic", "action_masks"}

    def __call__(
        self, model: Any, observations: Any, masks: Callable[[], Any] | None, state: Any, starts: BoolArray
    ) -> tuple[Any, Any]:
        """Returns the actions and the next state. `masks` is called only if the model takes them."""
        offered = {"state": state, "episode_start": starts, "deterministic": True}
        arguments = {name: value for name, value in offered.items() if name in self.takes}
        if masks and "action_masks" in self.takes:
            arguments["action_masks"] = masks()
        try:
            result = model.predict(observations, **arguments)
        except TypeError as error:
            if not (
                self._may_refuse_masks and "action_masks" in arguments and "'action_masks'" in str(error)
            ):
                raise
            self.takes.discard("action_masks")  # it passes its **kwargs on to something that takes no masks
            return self(model, observations, masks, state, starts)
        if isinstance(result, tuple) and len(result) == 2:
            return result
        return result, None


def require_pair(actions: Any) -> None:
    """Check the actions that a `predict` has returned in the hybrid mode."""
    is_pair = isinstance(actions, tuple | list) and (len(actions) == 2 or isinstance(actions[0], tuple))
    if not is_pair:
        raise InputError(
            "its actions are hybrid, so predict must return ((waits, inputs), state). The second of a bare "
            "pair counts as its recurrent state."
        )


class Actor(ABC):
    """Decides for a batch of episodes. It is asked once per decision, for waits, inputs and state."""

    @abstractmethod
    def act(
        self, policy: Policy, observations: Observation, running: BoolArray, state: Any, starts: BoolArray
    ) -> tuple[Any, Any]:
        """Returns the actions, in any of their three forms, and the next state.

        `policy` is the copy for this batch. `running` is false where an episode has ended, and `starts` is
        true where one begins.
        """


class PolicyActor(Actor):
    """For a subclass of `Policy`."""

    def __init__(self, policy: Policy) -> None:
        self._features = policy._feature_map if wants_features(policy) else None
        self._predict = PredictAdapter(policy.predict) if policy.overrides(Policy, "predict") else None

    def act(
        self, policy: Policy, observations: Observation, running: BoolArray, state: Any, starts: BoolArray
    ) -> tuple[Any, Any]:
        seen = self._features(observations) if self._features else observations
        if self._predict:
            return self._predict(policy, seen, None, state, starts)
        waits, inputs = policy._decide(seen)
        return (waits if inputs is None else (waits, inputs)), None


class _ForeignActor(Actor):
    """For an object that is no `Policy`. `action` is its action mode, or None if it has not said."""

    def __init__(self, policy: Policy, action: str | None, features: bool) -> None:
        self.action = action
        self.features = features_for(policy.scenario, policy.control, action or "wait") if features else None
        # The features differ between the action modes, so an object that may get the wrong ones is told.
        self._features_are_a_guess = isinstance(self.features, Features) and action is None

    def _seen(self, observations: Observation) -> Observation:
        return self.features(observations) if self.features else observations

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._features_are_a_guess:
                error.add_note(_OTHER_FEATURES)
            raise

    def _require_fitting_features(self, actions: Any) -> None:
        if self._features_are_a_guess and mode_of(actions) != "wait":
            raise InputError(_OTHER_FEATURES)


class FunctionActor(_ForeignActor):
    """For a function from one observation to one action."""

    def __init__(self, function: Any, policy: Policy, action: str | None, features: bool) -> None:
        super().__init__(policy, action, features)
        self._function = function

    def act(
        self, policy: Policy, observations: Observation, running: BoolArray, state: Any, starts: BoolArray
    ) -> tuple[Any, Any]:
        with self._explaining_errors():
            results = [_action_in(self._function(seen)) for seen in self._seen(observations[running])]
        # An episode that has ended ignores its action, and gets that of a neighbour.
        places = np.maximum(np.cumsum(running) - 1, 0)
        actions = _as_batch([results[place] for place in places])
        self._require_fitting_features(actions)
        return actions, None


def _action_in(result: Any) -> Any:
    """Read a function's result. A pair is a wait with its input, or else an action with a state."""
    if not isinstance(result, tuple):
        return result
    has_input = len(result) == 2 and isinstance(result[1], float | np.floating | list | np.ndarray)
    if has_input and np.ndim(result[0]) == 0:
        return result[0], np.atleast_1d(result[1])
    return _action_in(result[0])


def _as_batch(actions: list[Any]) -> Any:
    forms = {
        (True, np.shape(each[1])) if type(each) is tuple else (False, np.shape(each)) for each in actions
    }
    if len(forms) > 1:
        raise InputError("its actions differ in form. Pad inputs with 0 to the most that any loop has.")
    is_hybrid, shape = forms.pop()
    if is_hybrid:
        return [wait for wait, _ in actions], np.array([u for _, u in actions])
    if shape and mode_of(actions) != "box":
        raise InputError("it returned an array. A function gets one observation and returns one action.")
    return actions


class ModelActor(_ForeignActor):
    """For an object with Stable-Baselines3's `predict`. Its `normalisers` are VecNormalize wrappers."""

    def __init__(
        self, model: Any, policy: Policy, action: str | None, features: bool, normalisers: Sequence[Any]
    ) -> None:
        super().__init__(policy, action, features)
        self._model = model
        self._predict = PredictAdapter(model.predict)
        self._normalisers = normalisers
        self._most_inputs = max(loop.inputs for loop in policy.scenario.loops)
        self._has_warned = False

    def act(
        self, policy: Policy, observations: Observation, running: BoolArray, state: Any, starts: BoolArray
    ) -> tuple[Any, Any]:
        with self._explaining_errors():
            seen = self._seen(observations)
            for normaliser in self._normalisers:
                seen = normaliser.normalize_obs(seen)
            masks = partial(policy.layout.masks, observations)
            actions, state = self._predict(self._model, seen, masks, state, starts)
        if self.action == "hybrid":
            require_pair(actions)
        if self.action is None and not self._has_warned and self._looks_like_inputs(state, len(observations)):
            self._has_warned = True
            warn(
                "the second part of what predict returns counts as its recurrent state. If it is the inputs, "
                'return ((waits, inputs), None). If not, set the attribute action = "wait" to say so.'
            )
        self._require_fitting_features(actions)
        return actions, state

    def _looks_like_inputs(self, state: Any, rows: int) -> bool:
        if not isinstance(state, np.ndarray) or state.dtype.kind != "f":
            return False
        if state.shape == (rows,):
            return "state" not in self._predict.takes
        return state.shape == (rows, self._most_inputs)
