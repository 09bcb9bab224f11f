"""Adapting what is no `Policy`: a function, a model of any library, or an agent with its environment.

Where we know that the cost may be wrong, it is refused, with what to pass instead.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Tuple

from stmpc_gym._catalog.ids import POLLING
from stmpc_gym._support.errors import InputError
from stmpc_gym.design import SHARED, ControlLaw
from stmpc_gym.policies._base import observation_of
from stmpc_gym.policies._gains import believing, control_of
from stmpc_gym.policies._running.actors import FunctionActor, ModelActor, Wiring
from stmpc_gym.policies._running.evaluator import Evaluator, SteppedEvaluator
from stmpc_gym.policies._running.own_env import OwnEnvEvaluator, WithEnv
from stmpc_gym.policies._running.setting import Overrides, Setting, recorded_setting
from stmpc_gym.policies._running.stack import EnvStack, holds_ours
from stmpc_gym.policies._running.wrappers import is_instance, is_vec_normalize, layers_of
from stmpc_gym.policies._stamp import GainsCheck
from stmpc_gym.scenario import Scenario, misfit
from stmpc_gym.simulation import MODES, Features, senders_space

_USE_WITH_ENV = (
    "Score it in that environment:\n"
    "    from stmpc_gym.benchmark import WithEnv, compare\n"
    '    compare(scenario, {"mine": WithEnv(model, lambda: env)})'
)
_LOAD_STATISTICS = (
    "For VecNormalize, load its statistics with env = VecNormalize.load(path, env), then the model with "
    "load(path, env=env), and pass the model to compare."
)
_MODE_OF_SPACE: dict[type, str] = {Box: "box", Tuple: "hybrid", Discrete: "wait"}


def for_function(function: Any, world: Scenario, overrides: Overrides) -> Evaluator:
    setting = _setting_of(function, None, world, overrides)
    wiring = _wiring(function, setting, None, overrides)
    return SteppedEvaluator(setting, None, partial(FunctionActor, function, wiring), setting.simulator())


def for_with_env(given: WithEnv, world: Scenario) -> Evaluator:
    stack = EnvStack(given.make_env())
    setting = stack.common_setting()
    if not setting.sizes:
        stack.require_scenario(world)
    _require_statistics(given.policy, stack)
    return OwnEnvEvaluator(given, stack, setting.on(world) if setting.sizes else setting, for_training=False)


def for_model(model: Any, world: Scenario, overrides: Overrides) -> Evaluator:
    """A model is given batches of our own observations, unless it needs a wrapper of its environment."""
    env = model.get_env() if hasattr(model, "get_env") else getattr(model, "env", None)
    stack = EnvStack(env) if holds_ours(env) else None
    trained_in = _trained_in(model, stack)
    setting = _setting_of(model, trained_in, world, overrides)
    _require_statistics(model, stack)
    if stack and trained_in and stack.needed_wrappers():
        return _through_wrappers(model, stack, trained_in, setting)

    normalisers = [layer for layer in layers_of(env) if is_vec_normalize(layer) and layer.norm_obs]
    wiring = _wiring(model, setting, trained_in, overrides)._replace(normalisers=normalisers[::-1])
    if hasattr(model, "observation_space") and hasattr(model, "action_space"):
        _require_spaces(model, setting, is_normalised=bool(normalisers))
    if _is_stable_baselines(model) and wiring.check and setting.action == "wait":
        raise InputError(
            "it does not record the gains that it was trained under. Name them with --control (control=). "
            'On a -v1 id without control=, they were "mpc".'
        )
    evaluator = SteppedEvaluator(setting, None, partial(ModelActor, model, wiring), setting.simulator())
    evaluator.listing = evaluator.listing._replace(repeatable=_is_stable_baselines(model))
    return evaluator


def _trained_in(model: Any, stack: EnvStack | None) -> Setting | None:
    """Ask a model's environment how it was made, or else its spaces."""
    recorded = recorded_setting(model)
    if stack is None:
        return recorded
    if getattr(model, "control", None) is not None and getattr(model, "shield", None) is not None:
        return stack.settings()[0]  # it says itself what its environments may differ in
    setting = stack.common_setting()
    if recorded and not recorded.has_rules_of(setting) and getattr(model, "control", None) is None:
        raise InputError(
            f'it was first trained under the gains "{recorded.control.name}", but its environment has other '
            "gains or another shield. Load it without that environment, or say which gains are meant: "
            'model.control = env.unwrapped.control, or model.control = "mpc".'
        )
    return setting


def _setting_of(given: Any, trained_in: Setting | None, world: Scenario, overrides: Overrides) -> Setting:
    """Take each part from the first that has it: the object, its training, the caller, the scenario."""
    if trained_in and trained_in.sizes:
        return trained_in.on(world)
    trained_shield = trained_in.shield if trained_in else None
    shields = [getattr(given, "shield", None), trained_shield, overrides.shield]
    shield = overrides.insist_on_shield or bool(next((each for each in shields if each is not None), False))
    law = _law_of(given, trained_in, world, overrides.control, shield)
    if trained_in and trained_in.polling:
        return trained_in._replace(scenario=world, control=law, shield=shield)
    observation = "features" if _has_bounds_of_features(given) else observation_of(given)
    if trained_in and not hasattr(given, "observation"):
        observation = observation or trained_in.observation
    return Setting(world, law, shield, _action_of(given, trained_in) or "wait", observation or "raw")


def _law_of(
    given: Any, trained_in: Setting | None, world: Scenario, named: ControlLaw | None, shield: bool
) -> ControlLaw:
    own = getattr(given, "control", None)
    if trained_in and (reason := misfit(trained_in.believed, world)):
        raise InputError(
            f'it was trained on "{trained_in.scenario.name}", so it does not fit the scenario '
            f'"{world.name}": {reason}.'
        )
    if own is None and trained_in:
        return trained_in.law_in(world)
    if own is None:
        return named or control_of(world, "mpc" if shield else SHARED)
    believed = trained_in.believed if trained_in else world
    law = control_of(believed, own)
    return believing(replace(law, believed=None), law.believed or believed, world)


def _action_of(given: Any, trained_in: Setting | None) -> str | None:
    if trained_in and trained_in.polling:
        return "wait"  # its actions come without inputs
    named = getattr(given, "action", None)
    if isinstance(named, str) and named in MODES:
        return named
    by_space = _MODE_OF_SPACE.get(type(getattr(given, "action_space", None)))
    return by_space or (trained_in.action if trained_in else None)


def _wiring(given: Any, setting: Setting, trained_in: Setting | None, overrides: Overrides) -> Wiring:
    is_named = any(
        each is not None for each in (getattr(given, "control", None), trained_in, overrides.control)
    )
    check = (
        None if is_named else GainsCheck(setting.control, "Pass that policy itself, or add control=policy.")
    )
    features = setting.features()
    return Wiring(
        masks=(setting._replace(observation="raw") if features else setting).layout().masks,
        features=features,
        action=_action_of(given, trained_in),
        most_inputs=max(loop.inputs for loop in setting.scenario.loops),
        check=check,
    )


def _through_wrappers(model: Any, stack: EnvStack, trained_in: Setting, setting: Setting) -> Evaluator:
    # Stable-Baselines3's models take what their environment gives. Another's predict may do its own part.
    for wrapper in () if _is_stable_baselines(model) else stack.wrappers():
        if wrapper.transforms:
            raise InputError(
                f"its environment has the wrapper {wrapper.name}, which changes observations or actions. "
                + _USE_WITH_ENV
            )
    # The wrappers turn the innermost environment's observations and actions into the model's.
    inner = setting._replace(action=trained_in.action, observation=trained_in.observation)
    if (inner.layout().size, inner.action_space()) != (trained_in.layout().size, trained_in.action_space()):
        raise InputError(
            f'its environment runs "{trained_in.scenario.name}", so it does not fit the scenario '
            f'"{setting.scenario.name}", which has other observations or actions.'
        )
    return OwnEnvEvaluator(WithEnv(model, partial(_itself, stack.env)), stack, inner, for_training=True)


def _itself(env: Any) -> Any:
    return env


def _require_spaces(model: Any, setting: Setting, is_normalised: bool) -> None:
    """Refuse a model that has not been trained on the observations and the actions of this setting."""
    layout = setting.layout()
    observations, actions = layout.space(), setting.action_space()
    may_poll = model.action_space == senders_space(setting.scenario) and not setting.polling
    hint = f" If it was trained on {POLLING}: {_USE_WITH_ENV}" if may_poll else ""
    if model.observation_space.shape != observations.shape or model.action_space != actions:
        raise InputError(
            f"it takes observations of shape {model.observation_space.shape} and acts in "
            f'{model.action_space}, so it does not fit the scenario "{setting.scenario.name}", which has '
            f"{observations.shape} and {actions}.{hint}"
        )
    # Stable-Baselines3 saves the last observation with a model. A normaliser takes it out of its space.
    last = getattr(model, "_last_obs", None)
    is_plain = last is None or bool(np.all((observations.low <= last) & (last <= observations.high)))
    if not setting.polling and last is not None:
        is_plain = is_plain and bool(np.isin(np.asarray(last)[..., layout.mask], (0, 1)).all())
    if not is_normalised and not (model.observation_space == observations and is_plain):
        raise InputError(
            f"it was trained on observations that a wrapper had changed. {_LOAD_STATISTICS} For another "
            f"wrapper{', or for polling' if may_poll else ''}: {_USE_WITH_ENV}"
        )


def _require_statistics(agent: Any, stack: EnvStack | None) -> None:
    """Refuse an agent whose running statistics are missing, or are not those of its training."""
    wrappers = stack.wrappers() if stack else []
    statistics = [wrapper for wrapper in wrappers if wrapper.observed is not None]
    if statistics:
        trained_steps = getattr(agent, "num_timesteps", 0) if _is_stable_baselines(agent) else 0
        # Statistics that were frozen may have been so all through the training.
        expected = trained_steps / 100 if statistics[0].is_updating else min(trained_steps / 100, 100)
        if sum(wrapper.observed or 0 for wrapper in statistics) < max(1, expected):
            raise InputError(
                f"the running statistics of its {statistics[0].name} have seen too few observations to be "
                f"those of its training. Give it the very wrapper that it was trained behind. "
                f"{_LOAD_STATISTICS}"
            )
    elif not wrappers and _was_normalised(agent):
        raise InputError(f"it was trained behind a VecNormalize, which is now missing. {_LOAD_STATISTICS}")


def _was_normalised(agent: Any) -> bool:
    """An on-policy model keeps its last raw observation only behind a VecNormalize."""
    raw = getattr(agent, "_last_original_obs", None) if hasattr(agent, "rollout_buffer") else None
    return raw is not None and not np.array_equal(raw, agent._last_obs)  # noqa: SLF001


def _has_bounds_of_features(model: Any) -> bool:
    low = getattr(getattr(model, "observation_space", None), "low", None)
    return low is not None and bool(np.all(low == -Features.BOUND))


def _is_stable_baselines(model: Any) -> bool:
    """Whether it is a model of that library, or the network within one."""
    is_model = is_instance(model, "stable_baselines3.common.base_class", "BaseAlgorithm")
    return is_model or is_instance(model, "stable_baselines3.common.policies", "BasePolicy")
