"""Fitting a policy to the slots of an evaluation: the env options that it is run under, or why it cannot be run."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from baselines.evaluation.adapters import Policy, PolicyFactory, network_policy, with_own_options
from baselines.evaluation.batch_trial import Calls, copy_of, how_to_call
from baselines.evaluation.batches import OneByOne
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policies import PolicyGroup, PolicyRun
from baselines.evaluation.rules import under_rule
from baselines.evaluation.training_context import own_spaces
from baselines.evaluation.wrappers import PASS_ENV
from baselines.solvers.registry import BY_NAME
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for, observations_for
from jcsmc_gym.errors import EnvFunctionError, warn

_SENSING_KEYS = {"sensing_sinr_db", "sensing_ok"}


class ResolvedPolicy(NamedTuple):
    """All that running a policy needs. `factories` and `envs` have one entry for each training seed."""

    name: str
    factories: list[PolicyFactory]
    envs: list[EnvOptions]
    offloading: str
    offloading_assumed: bool  # it is a user's function, and nobody said which mode it is for
    is_network: bool
    is_optimum: bool  # it would only repeat the optimum that scores are measured against
    meets_threshold: bool  # by construction, in every feasible slot


def resolve_policy(
    group: PolicyGroup, eval_set: EvaluationSet, offloading: str, asked_for: str | None
) -> ResolvedPolicy:
    """Raises an error unless the policy fits each scenario. `asked_for` is the caller's own mode, if any."""
    runs, envs = group.runs, []
    for scenario in eval_set.scenarios:
        with naming(group.name):
            envs.append([_options_of(run, scenario, eval_set.env(offloading)) for run in runs])
        pairs = [(run, env.replace(**run.left_out(env))) for run, env in zip(runs, envs[-1], strict=True)]
        if any(not run.wrapped and _shows_wrappers(run.policy, scenario, env) for run, env in pairs):
            warn(
                f"{group.name}: it seems to have been trained with normalised or otherwise wrapped observations or "
                f"actions, but is run without; {PASS_ENV}, VecNormalize's statistics included"
            )
    has_mode = eval_set.system.tasks or any(run.baseline or run.is_network or run.context.options for run in runs)
    assumed = asked_for is None and not has_mode
    is_optimum = eval_set.has_perfect_csi and group.is_plain_optimum(eval_set.system)
    in_control = not any(each.links_slots or each.decides_feasibility for each in eval_set.extensions)
    in_control &= not any(each.changed_keys & _SENSING_KEYS for each in eval_set.extensions.own)
    meets_threshold = (
        eval_set.has_perfect_csi and in_control and all(_aims_at_threshold(run, eval_set.system) for run in runs)
    )
    factories = [_factory_of(run, eval_set.scenarios[0], env) for run, env in zip(runs, envs[0], strict=True)]
    is_network = any(run.is_network for run in runs)
    flags = assumed, is_network, is_optimum, meets_threshold
    return ResolvedPolicy(group.name, factories, envs[0], offloading, *flags)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which policy an error is about."""
    try:
        yield
    except EnvFunctionError:
        raise
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:
        if not getattr(error, "__notes__", None):
            error.add_note(f"This was raised by the policy {name!r}.")
        raise


def sends_at_full_power(run: PolicyRun, system: EnvOptions) -> bool:
    """Although the system has power control. Of a user's function, this is not known."""
    is_at_full = run.baseline in BY_NAME and BY_NAME[run.baseline].powers == "full"
    return system.power_control and (is_at_full or "power_control" in run.left_out(system))


def _factory_of(run: PolicyRun, scenario: Scenario, env: EnvOptions) -> PolicyFactory:
    calls = _calls_of(run, scenario, env)
    factory: Any = run.factory
    if calls is Calls.ON_COPIES:
        factory = partial(_copied_network, run)
    if not run.wrapped:  # wrappers are run in an env that has the policy's own options
        if run.is_network and run.context.options.get("one_slot_episodes"):
            factory = partial(factory, forgets=True)
        if changes := run.left_out(env):
            factory = partial(with_own_options, factory, changes)
    return factory if calls is Calls.IN_BATCHES else OneByOne(factory)


def _calls_of(run: PolicyRun, scenario: Scenario, env: EnvOptions) -> Calls:
    """Only episodes of tasks run side by side. Otherwise a batch has a single slot, which every policy takes."""
    if run.baseline or not env.tasks:
        return Calls.IN_BATCHES
    if not run.is_network or run.wrapped or run.is_stateful:
        return Calls.ONE_BY_ONE
    return how_to_call(run.policy, scenario, env.replace(**run.left_out(env)))


def _copied_network(run: PolicyRun, scenario: Scenario, env: EnvOptions) -> Policy:
    return network_policy(copy_of(run.policy), run.context.actions, scenario, env)


def _aims_at_threshold(run: PolicyRun, system: EnvOptions) -> bool:
    """True of every solver but `random`, of the structured action, and of `offloading_only`, which uses a solver."""
    if run.rule or (system.power_control and (run.is_network or sends_at_full_power(run, system))):
        return False  # other powers or channels may be needed
    structured = run.context.options.get("beam") == "structured" or run.context.actions is not actions_for
    return (run.is_network and structured) or run.baseline not in ("", "random")


def _options_of(run: PolicyRun, scenario: Scenario, shared: EnvOptions) -> EnvOptions:
    """Its own kind of action and observation. All policies get one reward, with the default penalties."""
    context = run.context
    system = under_rule(run.rule, scenario, shared)
    spaces = {key: context.options[key] for key in ("beam", "observation") if key in context.options}
    env = system.replace(**spaces, **run.left_out(system))
    if context.options.get("power_control") and not system.power_control:
        raise InputError("it was made for power control; pass power_control=True (--power-control)")
    if context.options.get("tasks", system.tasks) != system.tasks:
        raise InputError(f"it was made for a system {'without' if system.tasks else 'with'} tasks with deadlines")
    if run.baseline:
        run.factory(scenario, env)  # checks the options
    elif context.check_fit is not None:
        context.check_fit(scenario, env)
    elif run.wrapped:
        made_for = _spaces_of(context.scenario or scenario, EnvOptions(**context.options))
        env = _options_by_shape([space.shape for space in made_for], scenario, env, context.options)
    elif own := own_spaces(run.policy):
        env = _options_by_shape([space.shape for space in own], scenario, env, context.options)
    return system.replace(beam=env.beam, observation=env.observation)


def _spaces_of(scenario: Scenario, options: EnvOptions) -> list[Any]:
    return [observations_for(scenario, options).space, actions_for(scenario, options).space]


def _options_by_shape(shapes: list[Any], scenario: Scenario, env: EnvOptions, known: dict[str, Any]) -> EnvOptions:
    """The one choice of the options not `known` that gives these observation and action shapes."""
    choices = {"observation": ("full", "summary", "structured"), "beam": ("antenna", "subspace", "structured")}
    pairs = product(*([known[key]] if key in known else values for key, values in choices.items()))
    candidates = [env.replace(observation=observation, beam=beam) for observation, beam in pairs]
    fitting = [each for each in candidates if [space.shape for space in _spaces_of(scenario, each)] == shapes]
    # The structured action may have the size of another. It is then assumed only with the structured observation.
    fitting = [each for each in fitting if each.beam != "structured" or each.observation == "structured"] or fitting
    if not fitting:
        expected = [space.shape for space in _spaces_of(scenario, candidates[0])]
        ours = f", where they would be {expected}" if len(candidates) == 1 else ""
        raise InputError(
            f"its observation and action shapes {shapes} fit no env of this scenario{ours}. "
            "Give the scenario and the env's arguments that it was trained with (--scenario, --set, --env). "
            "The shapes depend on the beam and observation options, the numbers of users and antennas, imperfect CSI, "
            "queues, power control and extensions. If a wrapper changed the shapes, pass (policy, env)"
        )
    if len(fitting) > 1:
        raise InputError("its shapes fit more than one beam option; expected (policy, env) or (policy, {'beam': ...})")
    return fitting[0]


def _shows_wrappers(policy: Any, scenario: Scenario, env: EnvOptions) -> bool:
    """Whether an SB3 model bears marks of wrappers: other bounds, or a last observation that no env gives."""
    ours, theirs = _spaces_of(scenario, env), own_spaces(policy)
    if theirs is None or not hasattr(policy, "_last_obs"):
        return False
    unbounded = np.isinf(getattr(theirs[1], "high", 0)).all()  # ClipAction, which the env does too
    if ours[0] != theirs[0] or (ours[1] != theirs[1] and not unbounded):
        return True
    if policy._last_obs is not None:
        return not observations_for(scenario, env).could_show(policy._last_obs)
    only_vec_normalize_sets = getattr(policy, "_last_original_obs", None)
    return hasattr(policy, "rollout_buffer") and only_vec_normalize_sets is not None
