"""The steps that went into a policy. A step is one slot of one env."""

from typing import Any

from agents.agent import Agent
from agents.storage.plain_models import PlainModel
from baselines.evaluation.joint_policy import JointPolicy
from baselines.evaluation.policy_groups import Member
from baselines.evaluation.unwrap import env_of_model
from jcsmc_gym import limits


def steps_of(member: Member) -> int | None:
    """The steps of its training, or None if unknown. Several agents share their slots, so the highest count is used."""
    if member.baseline or member.source.endswith(":untrained"):
        return 0
    if not isinstance(member.policy, JointPolicy):
        return _own_steps(member.policy, steps_per_slot=1)
    counts = [_own_steps(policy, member.policy.steps_per_slot) for policy in member.policy.by_agent.values()]
    return max((steps for steps in counts if steps is not None), default=None)


def _own_steps(policy: Any, steps_per_slot: int) -> int | None:
    """`steps_per_slot` is that of the env in the policy's pair. It is used unless the model holds an env itself."""
    if isinstance(policy, Agent):  # it is the best model of a run, and choosing that took the whole run
        return max(policy.model.num_timesteps, policy.config.total_steps)
    if isinstance(policy, PlainModel):
        return int(policy.training_context.facts["steps"]) // steps_per_slot
    if getattr(policy, "num_timesteps", None) is None:
        return None
    steps = limits.check_count("num_timesteps", policy.num_timesteps, 10**15, least=0)
    if own_env := env_of_model(policy):
        steps_per_slot = own_env.steps_per_slot
    return steps // steps_per_slot
