"""Recognising the policies of several agents, which come with an env that has such agents."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

from baselines.evaluation.adapters import Network
from baselines.evaluation.joint_policy import JointPolicy, joint_policy
from baselines.evaluation.policy_groups import Member
from baselines.evaluation.run import naming
from baselines.evaluation.training_context import TrainingContext, is_recurrent
from baselines.evaluation.unwrap import EnvDescription, Wrapper, env_of_model, lone_normaliser, wrapper_names
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import observations_for
from jcsmc_gym.envs.team import BASE_STATION, Team, TeamOptions
from jcsmc_gym.errors import warn


def member_of_mapping(name: str, policies: Mapping[str, Network], env: EnvDescription | None) -> Member:
    """The run of one policy for each agent."""
    if env is None or env.team is None:
        raise InputError(f"{name}: a policy for each agent needs their env; pass (policies, parallel_env(...))")
    is_stateful = any(is_recurrent(policy) for policy in policies.values())
    context = replace(TrainingContext.of(env), recurrent=is_stateful)
    joint, context = _joined(name, dict(policies), context, [env])
    return Member(partial(joint_policy, joint), context, joint, is_stateful=is_stateful, in_pair=True)


def team_of(name: str, member: Member, env: EnvDescription | None) -> TeamOptions | None:
    """The agents that a run's policy is for, or None if it decides for the whole system."""
    if not member.is_network:
        return None
    own = member.context.team
    if env is None:
        return own
    if own is not None and env.team not in (None, own):
        raise InputError(
            f"{name}: it was trained with discrete={own.discrete} and base_station={own.base_station}, but the env in "
            "its pair differs; pass an env with those arguments, or a mapping from each agent to its policy"
        )
    is_saved_agent = member.context.check_fit is not None  # which knows what it was trained as
    if not is_saved_agent:
        return own or env.team
    if env.team is not None and (names := wrapper_names(env)):
        raise InputError(
            f"{name}: it was trained without {', '.join(names)}, so it cannot be run in this env; pass it without "
            "the env, or list it among a logger's baselines"
        )
    return own


def for_all_users(name: str, member: Member, team: TeamOptions, env_of_pair: EnvDescription | None) -> Member:
    """The run in which every user has the member's policy. In a pair, only an SB3 model's own env is also used."""
    own_env = None
    if env_of_pair is None or _is_sb3_model(member.policy):
        own_env = env_of_model(member.policy)
    envs = [env for env in (env_of_pair, own_env) if env is not None]
    joint, context = _joined(name, member.policy, replace(member.context, team=team), envs)
    source = member.source
    if joint.normaliser is not None:  # the weights alone no longer identify it
        source = ""
    return replace(member, factory=partial(joint_policy, joint), context=context, policy=joint, source=source)


def check_seeds(name: str, policies: list[object] | tuple[object, ...], env: EnvDescription | None) -> None:
    """Refuse a list that may be meant as one policy for each user, since a list stands for training seeds."""
    if env is not None and env.team is not None and len(policies) == env.scenario.n_users > 1:
        raise InputError(
            f"{name}: for one policy for each user, pass a mapping from the agents' names; for {len(policies)} "
            "training seeds, pass a list of pairs (policy, env)"
        )


def _joined(
    name: str, policies: Network | Mapping[str, Network], context: TrainingContext, envs: list[EnvDescription]
) -> tuple[JointPolicy, TrainingContext]:
    """The policies as one, for the env that they were made for. The context then names any wrapper."""
    assert context.scenario is not None and context.team is not None
    scenario = context.scenario
    if family := context.family_over_scenario:
        scenario = family.fixed_in(scenario)
    env_options = EnvOptions(**context.options)
    with naming(name):
        joint = JointPolicy(
            policies,
            Team(scenario, env_options, context.team),
            normaliser=_normaliser_in(envs),
            own_normalisers=_own_normalisers(policies),
            steps_per_slot=max((env.steps_per_slot for env in envs), default=1),
        )

    if _lacks_a_normaliser(joint, scenario, env_options):
        warn(
            f"{name}: it seems to have been trained with normalised observations, but is run without; give the model "
            "its VecNormalize, statistics included, as in PPO.load(path, env)"
        )
    if joint.normaliser is not None or joint.own_normalisers:
        context = replace(context, facts=context.facts | {"wrappers": ["VecNormalize"]})
    return joint, context


def _own_normalisers(policies: Network | Mapping[str, Network]) -> dict[str, Wrapper]:
    """Where each agent has its own policy, the `VecNormalize` of each SB3 model that holds one."""
    if not isinstance(policies, Mapping):
        return {}
    normalisers = {}
    for agent, policy in policies.items():
        if not _is_sb3_model(policy):
            continue
        own_env = env_of_model(policy)
        if own_env is not None and own_env.team is not None:
            normaliser = _normaliser_in([own_env])
        else:  # the user has made an env for this agent alone
            normaliser = cast(Any, policy).get_vec_normalize_env()
        if normaliser is not None:
            normalisers[agent] = normaliser
    return normalisers


def _is_sb3_model(policy: object) -> bool:
    """Another object that holds an env may apply that env's wrappers itself."""
    return hasattr(policy, "get_vec_normalize_env")


def _normaliser_in(envs: list[EnvDescription]) -> Wrapper | None:
    """The one wrapper that several agents can be run under."""
    for env in envs:
        if normaliser := lone_normaliser(env):
            return normaliser
        if names := wrapper_names(env):
            raise InputError(
                f"several agents cannot be run under {', '.join(names)}; pass an object whose predict does the same, "
                "with an env that has no wrappers"
            )
    return None


def _lacks_a_normaliser(joint: JointPolicy, scenario: Scenario, env_options: EnvOptions) -> bool:
    """Whether a model is run without a `VecNormalize`, although its last observation seems to be normalised."""
    observations = observations_for(scenario, env_options)
    for agent, policy in joint.by_agent.items():
        last_observations = getattr(policy, "_last_obs", None)
        if last_observations is None or joint.normaliser_of(agent):
            continue
        if agent != BASE_STATION:
            last_observations = joint.team.whole_observation(last_observations)
        if not observations.could_show(last_observations):
            return True
    return False
