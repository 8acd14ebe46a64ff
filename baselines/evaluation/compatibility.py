"""Fitting a policy to the slots of an evaluation: the env options that it is run under, or why it cannot be run."""

from functools import partial

from baselines.evaluation.adapters import network_policy, solver_policy, with_own_options
from baselines.evaluation.batch_trial import Calls, copy_of, how_to_call
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.model_spaces import options_by_shapes, shapes_of, shows_wrappers
from baselines.evaluation.one_by_one import one_by_one
from baselines.evaluation.policies import PolicyGroup, PolicyRun
from baselines.evaluation.policy import Policy, PolicyFactory
from baselines.evaluation.resolved_policy import ResolvedPolicy
from baselines.evaluation.rules import under_rule
from baselines.evaluation.run import Runnable, naming
from baselines.evaluation.training_context import own_spaces
from baselines.evaluation.wrapped_network import WrappedNetwork
from baselines.evaluation.wrappers import PASS_ENV
from baselines.solvers.registry import BY_NAME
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
    envs, *_ = [_fitted_envs(group, scenario, eval_set.env(offloading)) for scenario in eval_set.scenarios]

    factories = []
    is_batched = True
    for run, env in zip(group.runs, envs, strict=True):
        calls = _calls_of(run, eval_set, env)
        factories.append(_factory_of(run, env, calls))
        is_batched &= calls is Calls.IN_BATCHES

    knows_its_mode = any(run.baseline or run.is_network or run.context.options for run in group.runs)
    aims_at_threshold = all(_aims_at_threshold(run, system) for run in group.runs)
    return ResolvedPolicy(
        name=group.name,
        factories=factories,
        envs=envs,
        offloading=offloading,
        offloading_assumed=asked_for is None and not knows_its_mode and not system.has_one_mode,
        is_network=any(run.is_network for run in group.runs),
        is_batched=is_batched,
        is_optimum=eval_set.has_perfect_csi and group.is_plain_optimum(system),
        meets_threshold=aims_at_threshold and _sensing_is_foreseeable(eval_set),
    )


def sends_at_full_power(run: PolicyRun, system: EnvOptions) -> bool:
    """Whether the policy makes no use of the system's power control. Of a user's function, this is not known."""
    if not system.power_control:
        return False
    if run.baseline in BY_NAME and BY_NAME[run.baseline].powers == "full":
        return True
    return "power_control" in run.left_out(system)


def _fitted_envs(group: PolicyGroup, scenario: Scenario, shared: EnvOptions) -> list[EnvOptions]:
    """The options of each training seed in one scenario."""
    with naming(group.name):
        envs = [_fitted_env(run, scenario, shared) for run in group.runs]
    for run, env in zip(group.runs, envs, strict=True):
        if not run.wrapped and shows_wrappers(run.policy, scenario, run.without_left_out(env)):
            warn(
                f"{group.name}: it seems to have been trained with normalised or otherwise wrapped observations or "
                f"actions, but is run without; {PASS_ENV}, VecNormalize's statistics included"
            )
            break
    return envs


def _fitted_env(run: PolicyRun, scenario: Scenario, shared: EnvOptions) -> EnvOptions:
    """The shared options with the policy's own kind of action and observation, and with its rule.

    So all policies get one reward, with the default penalties.
    """
    context = run.context
    system = under_rule(run.rule, scenario, shared)
    spaces = {key: context.options[key] for key in ("beam", "observation") if key in context.options}
    env = run.without_left_out(system.replace(**spaces))
    _check_same_system(run, system)

    if run.baseline:
        solver_policy(run.baseline, run.options, scenario, env)  # checks the baseline's options
    elif context.check_fit is not None:
        context.check_fit(scenario, env)
    elif run.wrapped:  # its own spaces are those of its wrappers, so the shapes of the env below them must fit
        shapes = shapes_of(context.scenario or scenario, EnvOptions(**context.options))
        env = options_by_shapes(shapes, scenario, env, context.options)
    elif model_spaces := own_spaces(run.policy):
        env = options_by_shapes([space.shape for space in model_spaces], scenario, env, context.options)
    return system.replace(beam=env.beam, observation=env.observation)


def _check_same_system(run: PolicyRun, system: EnvOptions) -> None:
    own = run.context.options
    if own.get("power_control") and not system.power_control:
        raise InputError("it was made for power control; pass power_control=True (--power-control)")
    for flag in SECTIONS:
        if flag not in own or own[flag] == getattr(system, flag):
            continue
        if own[flag]:
            raise InputError(f"it was made for a system with {PROBLEMS[flag].title}")
        raise InputError(f"it was made for a system without {PROBLEMS[flag].title}")


def _calls_of(run: PolicyRun, eval_set: EvaluationSet, env: EnvOptions) -> Calls:
    if run.baseline or not eval_set.side_by_side:  # a batch then has a single slot, which every policy takes
        return Calls.IN_BATCHES
    if not run.is_network or run.wrapped or run.is_stateful:
        return Calls.ONE_BY_ONE
    return how_to_call(run.policy, eval_set.scenarios[0], run.without_left_out(env))


def _factory_of(run: PolicyRun, env: EnvOptions, calls: Calls) -> Runnable:
    if isinstance(run.factory, WrappedNetwork):  # it steps an env that has its own options, one episode at a time
        return run.factory
    factory: PolicyFactory = run.factory
    if calls is Calls.ON_COPIES:
        factory = partial(_copied_network, run)
    elif run.is_network and run.context.options.get("one_slot_episodes"):
        factory = partial(network_policy, run.policy, run.context.actions, forgets=True)
    if changes := run.left_out(env):
        factory = partial(with_own_options, factory, changes)
    if calls is Calls.IN_BATCHES:
        return factory
    return partial(one_by_one, factory)


def _copied_network(run: PolicyRun, scenario: Scenario, env: EnvOptions) -> Policy:
    return network_policy(copy_of(run.policy), run.context.actions, scenario, env)


def _sensing_is_foreseeable(eval_set: EvaluationSet) -> bool:
    """Whether a policy that aims at the sensing threshold will meet it in every feasible slot."""
    extensions = eval_set.extensions
    if not eval_set.has_perfect_csi or extensions.links_slots or extensions.decides_feasibility:
        return False
    return not any(each.changed_keys & _SENSING_KEYS for each in extensions.own)


def _aims_at_threshold(run: PolicyRun, system: EnvOptions) -> bool:
    """True of every solver but `random`, of the structured action, and of `offloading_only`, which uses a solver."""
    if run.rule:  # other channels may be needed
        return False
    if run.is_network:
        uses_solver = run.context.actions is not actions_for
        is_structured = run.context.options.get("beam") == "structured"
        return (is_structured or uses_solver) and not system.power_control  # other powers may be needed
    return run.baseline not in ("", "random") and not sends_at_full_power(run, system)
