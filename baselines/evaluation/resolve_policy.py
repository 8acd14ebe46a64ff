"""Fitting a policy to the slots of an evaluation: the env options that it is run under, or why it cannot be run."""

from collections.abc import Callable
from functools import partial

from baselines.evaluation.adapters import network_policy, solver_policy, with_own_options
from baselines.evaluation.batch_trial import Calls, copy_of, how_to_call
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.joint_policy import JointPolicy
from baselines.evaluation.model_spaces import options_by_shapes, shapes_of, shows_wrappers
from baselines.evaluation.one_by_one import one_by_one
from baselines.evaluation.policy import Policy
from baselines.evaluation.policy_groups import Member, PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.resolved_policy import ResolvedPolicy
from baselines.evaluation.rules import under_rule
from baselines.evaluation.run import Runnable, naming
from baselines.evaluation.training_context import spaces_of_model
from baselines.evaluation.wrapped_network import WrappedNetwork
from baselines.evaluation.wrappers import PASS_ENV
from baselines.solvers.registry import BY_NAME, GREEDY
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for
from jcsmc_gym.errors import warn
from jcsmc_gym.registry import PROBLEMS, SECTIONS

_SENSING_KEYS = {"sensing_sinr_db", "sensing_ok"}


def resolve_policy(
    group: PolicyGroup, eval_set: EvaluationSet, offloading: str, asked_for: str | None
) -> ResolvedPolicy:
    """Raises an error unless the policy fits each scenario. `asked_for` is the caller's own offloading mode, if any."""
    system = eval_set.system
    # Every scenario is checked, and the options that fit the first are kept.
    options_by_seed, *_ = [
        _options_by_seed(group, scenario, eval_set.options_for(offloading)) for scenario in eval_set.scenarios
    ]

    factories = []
    is_batched = True
    for member, env_options in zip(group.members, options_by_seed, strict=True):
        calls = _calls_of(group.name, member, eval_set, env_options)
        factories.append(_factory_of(member, env_options, calls))
        is_batched &= calls is Calls.IN_BATCHES

    knows_its_mode = any(member.baseline or member.is_network or member.context.options for member in group.members)
    aims_at_threshold = all(_aims_at_threshold(member, system) for member in group.members)
    repeats = ""
    if eval_set.has_perfect_csi:
        repeats = group.same_as_reference(system)
    return ResolvedPolicy(
        name=group.name,
        factories=factories,
        options_by_seed=options_by_seed,
        offloading=offloading,
        offloading_assumed=asked_for is None and not knows_its_mode and evaluation_of(system).has_reference,
        is_network=any(member.is_network for member in group.members),
        is_batched=is_batched,
        repeats=repeats,
        meets_threshold=aims_at_threshold and _sensing_is_foreseeable(eval_set),
    )


def sends_at_full_power(member: Member, system: EnvOptions) -> bool:
    """Whether the policy makes no use of the system's power control. Of a user's function, this is not known."""
    if not system.power_control:
        return False
    if member.baseline in BY_NAME and BY_NAME[member.baseline].powers == "full":
        return True
    return "power_control" in member.options_it_lacks(system)


def _options_by_seed(group: PolicyGroup, scenario: Scenario, shared: EnvOptions) -> list[EnvOptions]:
    """The options of each training seed in one scenario."""
    with naming(group.name):
        options_by_seed = [_fitted_options(member, scenario, shared) for member in group.members]
    for member, env_options in zip(group.members, options_by_seed, strict=True):
        has_wrappers = "wrappers" in member.context.facts
        if not has_wrappers and shows_wrappers(member.policy, scenario, member.as_trained(env_options)):
            warn(
                f"{group.name}: it seems to have been trained with normalised or otherwise wrapped observations or "
                f"actions, but is run without; {PASS_ENV}, VecNormalize's statistics included"
            )
            break
    return options_by_seed


def _fitted_options(member: Member, scenario: Scenario, shared: EnvOptions) -> EnvOptions:
    """The shared options with the policy's own kind of action and observation, and with its rule.

    So all policies get one reward, with the default penalties. The spaces are checked `as_trained`, that is without any
    power control or extensions that the policy lacks. The result has those again, since they are still simulated.
    """
    context = member.context
    system = under_rule(member.rule, scenario, shared)
    spaces = {key: context.options[key] for key in ("beam", "observation") if key in context.options}
    env_options = member.as_trained(system.replace(**spaces))
    _check_same_system(member, system)

    if member.baseline:
        solver_policy(member.baseline, member.options, scenario, env_options)  # checks the baseline's options
    elif context.check_fit is not None:
        context.check_fit(scenario, env_options)
    elif isinstance(member.policy, JointPolicy):
        member.policy.in_env(scenario, env_options)  # checks each agent's spaces
    elif member.wrapped:  # its own spaces are those of its wrappers, so the shapes of the env below them must fit
        shapes = shapes_of(context.scenario or scenario, EnvOptions(**context.options))
        env_options = options_by_shapes(shapes, scenario, env_options, context.options)
    elif model_spaces := spaces_of_model(member.policy):
        env_options = options_by_shapes([space.shape for space in model_spaces], scenario, env_options, context.options)
    return system.replace(beam=env_options.beam, observation=env_options.observation)


def _check_same_system(member: Member, system: EnvOptions) -> None:
    own = member.context.options
    if own.get("power_control") and not system.power_control:
        raise InputError("it was made for power control; pass power_control=True (--power-control)")
    for flag in SECTIONS:
        if flag not in own or own[flag] == getattr(system, flag):
            continue
        if own[flag]:
            raise InputError(f"it was made for a system with {PROBLEMS[flag].title}")
        raise InputError(f"it was made for a system without {PROBLEMS[flag].title}")


def _calls_of(name: str, member: Member, eval_set: EvaluationSet, env_options: EnvOptions) -> Calls:
    if member.baseline or not eval_set.side_by_side:  # a batch then has a single slot, which every policy takes
        return Calls.IN_BATCHES
    if not member.is_network or member.wrapped or member.is_stateful:
        return Calls.ONE_BY_ONE
    scenario = eval_set.scenarios[0]
    own_options = member.as_trained(env_options)
    return how_to_call(name, member.network_in(scenario, own_options), scenario, own_options)


def _factory_of(member: Member, env_options: EnvOptions, calls: Calls) -> Runnable:
    if isinstance(member.factory, WrappedNetwork):  # it steps an env that has its own options, one episode at a time
        return member.factory
    factory: Callable[..., Policy] = member.factory
    if calls is Calls.ON_COPIES:
        factory = partial(_copied_network, member)
    elif member.is_network and member.context.options.get("one_slot_episodes"):
        factory = partial(factory, forgets=True)
    if changes := member.options_it_lacks(env_options):
        factory = partial(with_own_options, factory, changes)
    if calls is Calls.IN_BATCHES:
        return factory
    return partial(one_by_one, factory)


def _copied_network(member: Member, scenario: Scenario, env_options: EnvOptions) -> Policy:
    network = copy_of(member.network_in(scenario, env_options))
    return network_policy(network, member.context.actions, scenario, env_options)


def _sensing_is_foreseeable(eval_set: EvaluationSet) -> bool:
    """Whether a policy that aims at the sensing threshold will meet it in every feasible slot."""
    stages = eval_set.stages
    if not eval_set.has_perfect_csi or stages.links_slots or stages.decides_feasibility:
        return False
    return not any(each.changed_keys & _SENSING_KEYS or each.overrides("change_links") for each in stages.extensions)


def _aims_at_threshold(member: Member, system: EnvOptions) -> bool:
    """True of every solver but `random`, of the structured action, and of `offloading_only`, which uses a solver."""
    if member.rule:  # other channels may be needed
        return False
    if member.baseline == GREEDY and system.reward is not None:  # a violation may pay
        return False
    if member.is_network:
        uses_solver = member.context.actions is not actions_for
        is_structured = member.context.options.get("beam") == "structured"
        return (is_structured or uses_solver) and not system.power_control  # other powers may be needed
    return member.baseline not in ("", "random") and not sends_at_full_power(member, system)
