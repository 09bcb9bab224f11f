"""Adapting what is no `Policy`: a function, a model of any library, or an agent with its environment."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, Tuple

from stmpc_gym._catalog.ids import POLLING, Task
from stmpc_gym._support.errors import InputError, warn
from stmpc_gym.design import ControlLaw
from stmpc_gym.policies._base import Policy, wants_features
from stmpc_gym.policies._gains import believing, control_of
from stmpc_gym.policies._running.actors import Actor, FunctionActor, ModelActor
from stmpc_gym.policies._running.evaluator import Evaluator, SteppedEvaluator
from stmpc_gym.policies._running.own_env import OwnEnvEvaluator, WithEnv
from stmpc_gym.policies._running.stack import ClosedError, EnvStack, Setting
from stmpc_gym.policies._running.wrappers import Wrapper, is_instance, is_vec_normalize, layers_of
from stmpc_gym.scenario import Scenario, misfit
from stmpc_gym.simulation import (
    MODES,
    Actions,
    Features,
    PollingLayout,
    Simulator,
    features_for,
    senders_space,
)

_USE_WITH_ENV = (
    "Score it in that environment:\n"
    "    from stmpc_gym.benchmark import WithEnv, compare\n"
    '    compare(scenario, {"mine": WithEnv(model, lambda: env)})'
)
_MODE_OF_SPACE: dict[type, str] = {Box: "box", Tuple: "hybrid", Discrete: "wait"}


class _Needs(NamedTuple):
    """How a model or a function is to be run."""

    policy: Policy  # it holds the gains, the shield and the scenario that the controller believes
    action: str | None  # None if nothing says which mode it acts in
    features: bool


def for_function(
    function: Any, task: Task[Scenario], control: ControlLaw | None, shield: bool | None, insist: bool
) -> Evaluator:
    needs = _needs(function, None, task, control, shield, insist)
    return _stepped(task.scenario, needs.policy, FunctionActor(function, *needs), may_drift=True)


def for_with_env(given: WithEnv, scenario: Scenario) -> Evaluator:
    stack = EnvStack(given.make_env())
    stack.require_scenario(scenario)
    evaluator = OwnEnvEvaluator(given, stack, stack.common_setting())
    evaluator.doubts = _doubts_about_statistics(given.policy, stack)
    return evaluator


def for_model(
    model: Any, task: Task[Scenario], control: ControlLaw | None, shield: bool | None, insist: bool
) -> Evaluator:
    """If the user has wrapped the model's environment, it is scored through those wrappers."""
    env = model.get_env() if hasattr(model, "get_env") else getattr(model, "env", None)
    stack, doubts = _stack_of(model, env)
    if stack and stack.settings()[0].polling:
        evaluator = _in_polling_env(model, task.scenario, stack, insist)
    else:
        needs = _needs(model, stack, task, control, shield, insist)
        if stack and (wrappers := stack.wrappers()):
            evaluator = _through_wrappers(model, needs, task.scenario, stack, wrappers)
        else:
            evaluator = _directly(model, needs, task.scenario, env)
    evaluator.doubts = doubts + (_doubts_about_statistics(model, stack) if stack else [])
    return evaluator


def _stack_of(model: Any, env: Any) -> tuple[EnvStack | None, list[str]]:
    """Open the environment that a model was trained in. Without one, say what must be assumed."""
    try:
        return EnvStack(env), []
    except (ClosedError, OSError, EOFError, gym.error.Error):
        reason = "its environment is closed"
    except InputError:
        is_bare_network = is_instance(model, "stable_baselines3.common.policies", "BasePolicy")
        # A model that `train` has written names its gains, and has all that it needs within it.
        if not (is_bare_network or _is_stable_baselines(model)) or hasattr(model, "control"):
            return None, []
        reason = "it has no environment to ask"
    return None, [f"assumed to need no wrapper, since {reason}; if it needs one, use WithEnv"]


def _needs(
    given: Any,
    stack: EnvStack | None,
    task: Task[Scenario],
    control: ControlLaw | None,
    shield: bool | None,
    insist_on_shield: bool,
) -> _Needs:
    """Take each setting from the first that has it: the object, its environment, the caller, the id."""
    own_control = getattr(given, "control", None)
    own_shield = getattr(given, "shield", None)
    setting = None
    if stack:
        states_both = own_control is not None and own_shield is not None
        setting = stack.settings()[0] if states_both else stack.common_setting()

    gains = _first_known(own_control, setting and setting.control, control, task.control)
    policy = Policy(_believed(task.scenario, own_control, setting, gains), gains)
    policy.shield = insist_on_shield or bool(_first_known(own_shield, setting and setting.shield, shield))
    action = _first_known(_stated_action(given), setting and setting.action)
    if gains is None and action in (None, "wait"):
        purpose = "trained" if hasattr(given, "predict") else "meant to run"
        unshielded = "" if policy.shield else ", without the shield"
        policy.assumption = (
            f"assumed to be {purpose} under the gains of mpc{unshielded}; if not, give --control and "
            "--shield (control=, shield=), or use WithEnv"
        )

    features = wants_features(given) or _has_bounds_of_features(given)
    if setting and not hasattr(given, "observation"):
        features = features or setting.features
    return _Needs(policy, action, features)


def _believed(world: Scenario, own_control: Any, setting: Setting | None, gains: Any) -> Scenario:
    """Find the scenario that a model or a function was made for. If nothing names one, it is the world."""
    law = None if gains is None else control_of(world, gains)
    if setting and not (own_control is not None and law and law.believed):
        law = believing(setting.control, setting.control.believed or setting.scenario, world)
    is_variant = law and law.believed and not misfit(law.believed, world)
    return law.model_in(world) if law and is_variant else world


def _first_known(*candidates: Any) -> Any:
    return next((each for each in candidates if each is not None), None)


def _stated_action(given: Any) -> str | None:
    named = getattr(given, "action", None)
    if isinstance(named, str) and named in MODES:
        return named
    return _MODE_OF_SPACE.get(type(getattr(given, "action_space", None)))


def _has_bounds_of_features(model: Any) -> bool:
    low = getattr(getattr(model, "observation_space", None), "low", None)
    return low is not None and bool(np.all(low == -Features.BOUND))


def _is_stable_baselines(model: Any) -> bool:
    return is_instance(model, "stable_baselines3.common.base_class", "BaseAlgorithm")


def _stepped(world: Scenario, policy: Policy, actor: Actor, may_drift: bool) -> Evaluator:
    simulator = Simulator(world, control_of(world, policy), shield=policy.shield)
    evaluator = SteppedEvaluator(policy, simulator, actor, may_drift)
    evaluator.is_foreign = True
    return evaluator


def _directly(model: Any, needs: _Needs, world: Scenario, env: Any) -> Evaluator:
    """Give a model batches of our own observations. Of its wrappers, only VecNormalize can be applied."""
    normalisers = [layer for layer in layers_of(env) if is_vec_normalize(layer) and layer.norm_obs]
    actor = ModelActor(model, *needs, normalisers[::-1])
    if hasattr(model, "observation_space") and hasattr(model, "action_space"):
        _require_spaces(model, needs, actor.features or needs.policy.layout, bool(normalisers))
    return _stepped(world, needs.policy, actor, may_drift=not _is_stable_baselines(model))


def _require_spaces(model: Any, needs: _Needs, layout: Any, is_normalised: bool) -> None:
    scenario = needs.policy.scenario
    observations = layout.space()
    actions = Actions(scenario, needs.action or "wait").space()
    if model.observation_space.shape != observations.shape or model.action_space != actions:
        may_poll = model.action_space == senders_space(scenario)
        raise InputError(
            f"it takes observations of shape {model.observation_space.shape} and acts in "
            f'{model.action_space}, so it does not fit the scenario "{scenario.name}", which has '
            f"{observations.shape} and {actions}."
            + (f" If it was trained on {POLLING}: {_USE_WITH_ENV}" if may_poll else "")
        )
    # Stable-Baselines3 saves the last observation with a model. A normaliser shows in its mask.
    last = getattr(model, "_last_obs", None)
    has_plain_mask = last is None or np.isin(np.asarray(last)[..., layout.mask], (0, 1)).all()
    if not is_normalised and not (model.observation_space == observations and has_plain_mask):
        raise InputError(
            "it was trained on observations that a wrapper had changed. For VecNormalize, load its "
            "statistics with VecNormalize.load(path, env), then the model with load(path, env=that), "
            f"and pass the model to compare. For another wrapper: {_USE_WITH_ENV}"
        )


def _through_wrappers(
    model: Any, needs: _Needs, world: Scenario, stack: EnvStack, wrappers: list[Wrapper]
) -> Evaluator:
    policy = needs.policy
    outside = partial(_outside_its_env, model, needs, world, stack.env, wrappers)
    return _in_its_env(model, stack, world, control_of(world, policy), policy.shield, outside)


def _in_polling_env(model: Any, world: Scenario, stack: EnvStack, shield: bool) -> Evaluator:
    """Only its environment says which actuators and observation it was trained with."""
    trained_in = stack.common_setting()
    control = believing(trained_in.control, trained_in.control.believed or trained_in.scenario, world)
    return _in_its_env(model, stack, world, control, shield, _refuse_to_book)


def _refuse_to_book() -> Evaluator:
    raise InputError(f"it was trained on {POLLING}, and decides only in that environment.")


def _in_its_env(
    model: Any,
    stack: EnvStack,
    world: Scenario,
    control: ControlLaw,
    shield: bool,
    outside: Callable[[], Evaluator],
) -> Evaluator:
    # Stable-Baselines3's models take what their environment gives. Another's predict may do its own part.
    if not _is_stable_baselines(model):
        _require_no_transform(stack.wrappers())
    trained_in = stack.settings()[0]
    setting = trained_in._replace(scenario=world, control=control, shield=shield)
    if _spaces(setting) != _spaces(trained_in):
        raise InputError(
            f'its environment runs "{trained_in.scenario.name}", so it does not fit the scenario '
            f'"{world.name}", which has other observations or actions.'
        )
    return OwnEnvEvaluator(WithEnv(model, partial(_itself, stack.env)), stack, setting, outside)


def _itself(env: Any) -> Any:
    return env


def _spaces(setting: Setting) -> tuple[Any, Any]:
    """Get the shape of the innermost observation, and the action space."""
    world, control, _, action, features, polling = setting
    scenario = control.model_in(world)
    if polling:
        return PollingLayout(scenario, polling.observation == "errors").size, senders_space(world)
    layout = features_for(scenario, control, action) if features else Policy(scenario, control).layout
    return layout.space().shape, Actions(scenario, action).space()


def _outside_its_env(
    model: Any, needs: _Needs, world: Scenario, env: Any, wrappers: list[Wrapper]
) -> Evaluator:
    _require_no_transform(wrappers)
    applied = {type(layer).__name__ for layer in layers_of(env) if is_vec_normalize(layer)}
    if skipped := [wrapper.name for wrapper in wrappers if wrapper.name not in applied]:
        warn(f"the policy is assumed to need nothing of the wrapper {', '.join(dict.fromkeys(skipped))}.")
    return _directly(model, needs, world, env)


def _require_no_transform(wrappers: list[Wrapper]) -> None:
    for wrapper in wrappers:
        if wrapper.transforms:
            raise InputError(
                f"its environment has the wrapper {wrapper.name}, which changes observations or actions. "
                + _USE_WITH_ENV
            )


def _doubts_about_statistics(agent: Any, stack: EnvStack) -> list[str]:
    """Look for signs that the running statistics are not those that the agent was trained with."""
    trained_steps = agent.num_timesteps if _is_stable_baselines(agent) else 0
    observed = [wrapper.observed for wrapper in stack.wrappers() if wrapper.observed is not None]
    if observed and sum(observed) < max(1, trained_steps / 100):
        seen = "no observation" if sum(observed) < 1 else "far fewer observations than the agent"
        doubt = (
            f"assumed to be trained with running statistics that have seen {seen}; if not, give it the very "
            "wrapper that it was trained behind, or one with its obs_rms"
        )
        warn(f"the policy is {doubt}.")
        return [doubt]
    # A model keeps this attribute only behind VecNormalize.
    was_normalised = _is_stable_baselines(agent) and vars(agent).get("_last_original_obs") is not None
    if was_normalised and not observed and not any(map(is_vec_normalize, stack.layers)):
        return [
            "assumed to need nothing of the VecNormalize that it was trained behind, which is now missing"
        ]
    return []
