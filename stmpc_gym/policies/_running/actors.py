"""Asking a policy, a model or a function for its decisions, each in the way that it expects.

An actor serves one batch of episodes, and is the function that `Simulator.play` steps by.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._catalog.policies import is_built_in
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, Observation
from stmpc_gym._support.values import signature_of
from stmpc_gym.design import ControlLaw
from stmpc_gym.policies._base import BasePolicy, Policy, wants_features
from stmpc_gym.policies._stamp import GainsCheck
from stmpc_gym.simulation import Features, mode_of

_OTHER_FEATURES = (
    'it was given the features of action="wait". If it chooses inputs too, set its attribute action to "box" '
    'or "hybrid".'
)
_INPUTS_OR_STATE = (
    "the second part of what its predict returns could be the inputs, or a recurrent state. For inputs, "
    'return ((waits, inputs), None). Otherwise set the attribute action = "wait".'
)


class Caller:
    """Calls a `predict` with those of Stable-Baselines3's arguments that it takes, and keeps its state."""

    def __init__(self, model: Any, is_hybrid: bool = False) -> None:
        self.state: Any = None
        self._model = model
        self._is_hybrid = is_hybrid
        self._is_first = True
        parameters = signature_of(model.predict).parameters
        self._takes = set(parameters)
        has_keywords = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        # Its **kwargs may be passed on to something that takes no masks.
        self._may_refuse_masks = has_keywords and "action_masks" not in parameters
        if has_keywords:
            self._takes |= {"state", "episode_start", "deterministic", "action_masks"}

    def __call__(self, observations: Any, rows: int, masks: Callable[[], Any] | None = None) -> Any:
        """Get the actions. `masks` is called only if the model takes them."""
        offered = {"state": self.state, "episode_start": np.full(rows, self._is_first), "deterministic": True}
        if masks and "action_masks" in self._takes:
            offered["action_masks"] = masks()
        try:
            result = self._model.predict(
                observations, **{k: v for k, v in offered.items() if k in self._takes}
            )
        except TypeError:
            if not (self._is_first and self._may_refuse_masks and "action_masks" in offered):
                raise
            self._takes.discard("action_masks")
            return self(observations, rows)
        self._is_first = False
        actions, self.state = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        if self._is_hybrid and not _is_hybrid(actions):
            raise InputError(
                "its actions are hybrid, so predict must return ((waits, inputs), state). The second of a "
                "bare pair counts as its recurrent state."
            )
        return actions

    def require_no_inputs(self, shape: tuple[int, int] | None) -> None:
        """Refuse a state that may be meant as inputs: one that it never takes back, or one of their shape."""
        if not isinstance(self.state, np.ndarray | list) or getattr(self._model, "action", None) == "wait":
            return
        is_numbers = all(np.asarray(part).dtype.kind == "f" for part in self.state[:1])
        if is_numbers and ("state" not in self._takes or getattr(self.state, "shape", ()) == shape):
            raise InputError(_INPUTS_OR_STATE)


def _is_hybrid(actions: Any) -> bool:
    return isinstance(actions, tuple | list) and (len(actions) == 2 or isinstance(actions[0], tuple))


class Actor(ABC):
    chose_inputs = False  # whether an action has come with inputs that the control law does not stand for
    law: ControlLaw | None = None  # if it has its own for this batch

    @property
    def has_failed(self) -> bool:
        """Whether the policy's solver has given up in some decision."""
        return False

    @abstractmethod
    def __call__(self, observations: Observation, running: BoolArray) -> Any:
        """Give the actions, in any of their three forms. `running` is false where an episode has ended."""


class PolicyActor(Actor):
    """For a subclass of `Policy` or of `PollingPolicy`."""

    def __init__(self, policy: BasePolicy, first_seed: int) -> None:
        self._policy = policy.for_episodes(first_seed)
        has_memory = type(policy).predict is not BasePolicy.predict
        self._caller = None if is_built_in(policy) and not has_memory else Caller(self._policy)
        self._features = (
            policy._feature_map if isinstance(policy, Policy) and wants_features(policy) else None
        )
        if self._policy is not policy:  # the seeded copy supplies the inputs too
            self.law = self._policy._law

    @property
    def has_failed(self) -> bool:
        return self._policy._solver_failures > 0  # noqa: SLF001

    def __call__(self, observations: Observation, running: BoolArray) -> Any:
        if self._caller is None:
            return self._policy._decide(observations)
        actions = self._caller(self._features(observations) if self._features else observations, len(running))
        self._caller.require_no_inputs(None)
        self.chose_inputs |= mode_of(actions) != "wait"
        return actions


class Wiring(NamedTuple):
    """How a model or a function is connected to our episodes."""

    masks: Callable[[Observation], BoolArray]
    features: Callable[[Observation], Observation] | None
    action: str | None  # its action mode; None if nothing says so
    most_inputs: int
    check: GainsCheck | None  # where nobody has named its gains
    normalisers: Sequence[Any] = ()  # VecNormalize wrappers, innermost first


class _ForeignActor(Actor):
    """For an object that is no policy of ours."""

    def __init__(self, given: Any, wiring: Wiring, first_seed: int) -> None:
        self._given = given
        self._wiring = wiring
        # The features differ between the action modes, so an object that may get the wrong ones is told.
        self._must_only_wait = isinstance(wiring.features, Features) and wiring.action is None

    def __call__(self, observations: Observation, running: BoolArray) -> Any:
        seen = self._wiring.features(observations) if self._wiring.features else observations
        try:
            actions = self._ask(seen, observations, running)
        except Exception as error:
            if self._must_only_wait:
                error.add_note(_OTHER_FEATURES)
            raise
        self.chose_inputs |= mode_of(actions) != "wait"
        if self.chose_inputs and self._must_only_wait:
            raise InputError(_OTHER_FEATURES)
        if self._wiring.check:
            self._wiring.check(actions)
        return actions

    @abstractmethod
    def _ask(self, seen: Observation, observations: Observation, running: BoolArray) -> Any:
        """Get the actions for what it has `seen` of the observations."""


class ModelActor(_ForeignActor):
    """For an object with Stable-Baselines3's `predict`."""

    def __init__(self, model: Any, wiring: Wiring, first_seed: int) -> None:
        super().__init__(model, wiring, first_seed)
        self._caller = Caller(model, is_hybrid=wiring.action == "hybrid")

    def _ask(self, seen: Observation, observations: Observation, running: BoolArray) -> Any:
        for normaliser in self._wiring.normalisers:
            seen = normaliser.normalize_obs(seen)
        actions = self._caller(seen, len(running), partial(self._wiring.masks, observations))
        if self._wiring.action is None and mode_of(actions) == "wait":
            self._caller.require_no_inputs((len(running), self._wiring.most_inputs))
        return actions


class FunctionActor(_ForeignActor):
    """For a function from one observation to one action."""

    def _ask(self, seen: Observation, observations: Observation, running: BoolArray) -> Any:
        results = [_action_in(self._given(row)) for row in seen[running]]
        # An episode that has ended ignores its action, and gets that of a neighbour.
        places = np.maximum(np.cumsum(running) - 1, 0)
        return _as_batch([results[place] for place in places])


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
