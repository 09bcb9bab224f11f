"""Other libraries' models, scored under the gains and on the observations that they were trained with."""

import importlib
import inspect
import json
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Tuple

from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.storage import parsing, require_file
from stmpc_gym._support.types import Observation
from stmpc_gym._support.values import flag
from stmpc_gym.design import ControlLaw
from stmpc_gym.policies import Policy, control_of
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Actions, Features, ObservationLayout, features_for


class Assumed(NamedTuple):
    """The caller's `control` and `shield`. None leaves each to the policy."""

    control: ControlLaw | None = None
    shield: bool | None = None

    @classmethod
    def of(cls, scenario: Scenario, control: Any, shield: Any) -> "Assumed":
        law = None if control is None else control_of(scenario, control)
        if law:
            law.check_fit(scenario)
        return cls(law, None if shield is None else flag("shield", shield))


def adapted(policy: Any, scenario: Scenario, assumed: Assumed) -> Any:
    if isinstance(policy, Policy) or not (hasattr(policy, "predict") or callable(policy)):
        return policy
    return (Model if hasattr(policy, "predict") else Function)(policy, scenario, assumed)


class _Foreign:
    """Takes `control` and `shield` from the object, else from its environment, else from the caller."""

    def __init__(self, inner: Any, scenario: Scenario, assumed: Assumed) -> None:
        self.inner, self._layout = inner, ObservationLayout(scenario)
        control, shield = (_stated(inner, name) for name in Assumed._fields)
        self.control = control_of(
            scenario, next(c for c in (control, assumed.control, "mpc") if c is not None)
        )
        self.shield = bool(assumed.shield if shield is None else shield)
        self.description, self.assumption = "", ""
        by_space = {Box: "box", Tuple: "hybrid"}.get(type(getattr(inner, "action_space", None)), "wait")  # type: ignore[arg-type]
        self._action = inner.action if getattr(inner, "action", None) in ("hybrid", "box") else by_space
        self._features = (
            features_for(scenario, self.control, self._action) if _wants_features(inner) else None
        )
        if control is None and assumed.control is None and self._action == "wait":
            meant = "trained" if hasattr(inner, "predict") else "meant to run"
            self.assumption = self.description = (
                f"assumed to be {meant} under the gains of "
                f"mpc{'' if self.shield else ', without the shield'}; if not, give --control and --shield "
                "(control=, shield=)"
            )

    def _seen(self, observations: Observation) -> Observation:
        seen = self._features(observations) if self._features else observations
        for normaliser in _normalisers(self.inner):
            seen = normaliser.normalize_obs(seen)
        return seen


class Function(_Foreign):
    def __call__(self, observation: Observation) -> Any:
        return self.inner(self._seen(observation[None])[0])


class Model(_Foreign):
    def __init__(self, inner: Any, scenario: Scenario, assumed: Assumed) -> None:
        super().__init__(inner, scenario, assumed)
        if hasattr(inner, "observation_space") and hasattr(inner, "action_space"):
            self._check_spaces(scenario)
        if _normalisers(inner):
            self.description = "; ".join(filter(None, [self.description, "with its VecNormalize statistics"]))

    @property
    def predict(self) -> Callable[..., Any]:
        """The model's own, with its signature, so that Runner offers it the arguments that it takes."""
        own = self.inner.predict
        return wraps(own)(lambda observations, **arguments: own(self._seen(observations), **arguments))

    def _check_spaces(self, scenario: Scenario) -> None:
        space, actions = self.inner.observation_space, Actions(scenario, self._action).space()
        own = (self._features or self._layout).space()
        if (space.shape, self.inner.action_space) != (own.shape, actions):
            raise InputError(
                f"it takes observations of shape {space.shape} and acts in {self.inner.action_space}, so it "
                f'does not fit the scenario "{scenario.name}", which has {own.shape} and '
                f"{actions}."
            )
        last = getattr(self.inner, "_last_obs", None)  # Stable-Baselines3 saves it with the model
        flags = np.zeros(0) if last is None else np.asarray(last)[..., (self._features or self._layout).mask]
        if not _normalisers(self.inner) and not (space == own and np.isin(flags, (0, 1)).all()):
            raise InputError(
                "it was trained on observations that a wrapper had changed. For VecNormalize, load its "
                "statistics with VecNormalize.load(path, env), then the model with load(path, env=that), "
                "and pass the model to compare. For another wrapper, pass a function that changes the "
                "observation likewise."
            )


def _wants_features(model: Any) -> bool:
    """It says so, or its observation space has the features' bounds."""
    low = getattr(getattr(model, "observation_space", None), "low", None)
    return getattr(model, "observation", None) == "features" or (
        low is not None and bool(np.all(low == -Features.BOUND))
    )


def _environment(model: Any) -> Any:
    return model.get_env() if hasattr(model, "get_env") else None


def _stated(model: Any, name: str) -> Any:
    if (own := getattr(model, name, None)) is not None:
        return own
    with suppress(AttributeError, OSError, EOFError):  # no environment, another one, or closed subprocesses
        if (env := _environment(model)).has_attr(name):
            values = env.get_attr(name)
            if len({(v.name, v.periods) if isinstance(v, ControlLaw) else v for v in values}) > 1:
                raise InputError(f"its environments differ in {name}. Say which counts, as model.{name}.")
            return values[0]
    return None


def _normalisers(model: Any) -> list[Any]:
    """The VecNormalize wrappers around the model's environment, innermost first."""
    found, env = [], _environment(model)
    while env is not None:
        if "obs_rms" in vars(env) and env.norm_obs:
            found.append(env)
        env = vars(env).get("venv")
    return found[::-1]


def load_model(path: Path) -> Any:
    """A .zip of any algorithm of Stable-Baselines3 or sb3-contrib. This runs whatever code the file holds."""
    with within(str(path)):
        require_file(path, 2**32)
        try:
            libraries = [importlib.import_module(name) for name in ("stable_baselines3", "sb3_contrib")]
        except ModuleNotFoundError:
            raise InputError(
                'this needs Stable-Baselines3. In the source folder, run: pip install ".[train]"'
            ) from None
        with parsing("a Stable-Baselines3 model"), zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
            policy_class = _unpickled(saved)
            everyone = [getattr(library, name) for library in libraries for name in library.__all__]
            return _algorithm(everyone, policy_class, saved).load(path, device="cpu")


def _unpickled(saved: dict[str, Any]) -> type:
    from stable_baselines3.common.save_util import json_to_data

    try:
        return json_to_data(json.dumps({"policy_class": saved["policy_class"]}))["policy_class"]  # type: ignore[no-any-return]
    except (ImportError, KeyError) as error:
        raise InputError(
            f"its policy's class cannot be imported ({error}). Put its module on PYTHONPATH."
        ) from None


def _algorithm(everyone: list[Any], policy_class: type, saved: dict[str, Any]) -> Any:
    """Of the algorithms that take this policy, the one with the fewest settings that the file lacks."""

    def misfit(algorithm: Any) -> tuple[int, int]:
        parents = policy_class.__mro__
        own = [parents.index(alias) for alias in algorithm.policy_aliases.values() if alias in parents]
        return min(own, default=10**6), len(inspect.signature(algorithm).parameters.keys() - saved.keys())

    return min((each for each in everyone if hasattr(each, "policy_aliases")), key=misfit)
