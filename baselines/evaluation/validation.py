"""The slots on which a training run is watched and its best model chosen."""

from dataclasses import replace
from functools import partial
from typing import Any

from baselines.evaluation.adapters import network_policy
from baselines.evaluation.compatibility import ResolvedPolicy, resolve_policy
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policies import PolicyGroup
from baselines.evaluation.resolve import choose_modes
from baselines.evaluation.run import optimum_record, run_policy, run_resolved
from baselines.evaluation.score import Record
from baselines.workers.pool import IN_PROCESS, Pool
from jcsmc_gym import InputError
from jcsmc_gym.envs.options import EnvOptions

_EPISODE_SLOTS = 10  # many short episodes cover more geometries than a few long ones


class Validation:
    """The same slots for every training seed, and none that `evaluate` uses. Baselines are run once."""

    def __init__(self, eval_set: EvaluationSet, env: EnvOptions, compared: list[PolicyGroup], pool: Pool) -> None:
        """`eval_set` says where the agent trains, and on how many slots it is to be watched."""
        length = None if env.queues or eval_set.family else _EPISODE_SLOTS
        self.eval_set = eval_set = replace(eval_set, purpose="validation", episode_slots=length)
        self._env = eval_set.env(env.offloading).replace(beam=env.beam, observation=env.observation)
        self.optimum = optimum_record(eval_set, env.offloading, pool)
        self.compared = {"optimum": self.optimum}
        for policy in resolve_compared(compared, eval_set, env.offloading):
            self.compared[policy.name] = run_resolved(policy, eval_set, pool)[0]
        self.angles_deg = eval_set.first_slot().angles_deg

    def run(self, agent: Any) -> Record:
        factory = partial(network_policy, agent, agent.config.actions_for)
        return run_policy(factory, self.eval_set, self._env, IN_PROCESS, "the agent")


def resolve_compared(groups: list[PolicyGroup], eval_set: EvaluationSet, offloading: str) -> list[ResolvedPolicy]:
    """Raises an error for a policy that cannot be drawn beside an agent of this offloading mode."""
    for group, mode in zip(groups, choose_modes(groups, offloading), strict=True):
        if mode != offloading or len(group.runs) > 1:
            raise InputError(f"{group.name}: expected one policy with the agent's {offloading} offloading")
    return [resolve_policy(group, eval_set, offloading, offloading) for group in groups]
