"""The steps that went into a policy. A step is one slot of one env."""

from typing import Any

from agents.agent import Agent
from agents.storage.plain_models import PlainModel
from agents.users_vec_env import UsersVecEnv
from baselines.evaluation.joint_policy import JointPolicy
from baselines.evaluation.policy_groups import Member
from jcsmc_gym import limits


def steps_of(member: Member) -> int | None:
    """The steps of its training, or None if unknown. Several agents share their slots, so the highest count is used."""
    if member.baseline or member.source.endswith(":untrained"):
        return 0
    policies = [member.policy]
    if isinstance(member.policy, JointPolicy):
        policies = list(member.policy.by_agent.values())
    known = [steps for steps in map(_own_steps, policies) if steps is not None]
    return max(known, default=None)


def _own_steps(policy: Any) -> int | None:
    if isinstance(policy, Agent):  # it is the best model of a run, and choosing that took the whole run
        return max(policy.model.num_timesteps, policy.config.total_steps)
    if isinstance(policy, PlainModel):
        return policy.training_context.facts.get("steps")
    if getattr(policy, "num_timesteps", None) is None:
        return None
    steps = limits.check_count("num_timesteps", policy.num_timesteps, 10**15, least=0)
    envs = getattr(getattr(policy, "env", None), "unwrapped", None)
    if isinstance(envs, UsersVecEnv):  # SB3 counts a step for each user
        return steps * envs.single_agent_env.num_envs // envs.num_envs
    return steps
