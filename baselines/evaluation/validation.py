"""The slots on which a training run is watched and its best model chosen."""

from collections.abc import Sequence
from dataclasses import replace

from baselines.evaluation.compatibility import ResolvedPolicy, resolve_policy
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policies import PolicyGroup, to_groups
from baselines.evaluation.resolve import choose_modes, warn_if_past_training
from baselines.evaluation.run import optimum_record, run_resolved
from baselines.evaluation.score import Record, counted_mbps, n_broken_slots, score, warn_of_broken_reference
from baselines.evaluation.task_metrics import metrics_in, value_of
from baselines.workers.pool import IN_PROCESS, Pool
from jcsmc_gym import InputError

_EPISODE_SLOTS = 10  # many short episodes cover more geometries than a few long ones
# The paper's algorithm for each offloading mode, at the authors' stopping rule.
_PAPERS = {"partial": {"WMMSE-AO": "wmmse:tolerance=3e-4"}, "binary": {"ADMM-AO": "admm:tolerance=3e-4"}}


class Validation:
    """The same slots for every training seed, and none that `evaluate` uses. Baselines are run once."""

    def __init__(self, eval_set: EvaluationSet, offloading: str, compared: list[PolicyGroup], pool: Pool) -> None:
        """`eval_set` says where the agent trains, and on how many slots it is to be validated.

        If it has `episode_slots`, no episode is longer.
        """
        length = _EPISODE_SLOTS
        if eval_set.extensions.links_slots or eval_set.family:
            length = replace(eval_set, episode_slots=None).length
        length = min(length, eval_set.episode_slots or length)
        self.eval_set = eval_set = replace(eval_set, purpose="validation", episode_slots=length)
        eval_set.warn_if_short()
        self._offloading, policies = offloading, resolve_compared(compared, eval_set, offloading)
        self.optimum = None if eval_set.system.tasks else optimum_record(eval_set, offloading, pool)
        self.compared = {"optimum": self.optimum} if self.optimum else {}
        for policy in policies:
            # The score's reference keeps its name. A baseline of that name may know less, or have other options.
            differs = policy.name == "optimum" and self.optimum and not policy.is_optimum
            self.compared["optimum-baseline" if differs else policy.name] = run_resolved(policy, eval_set, pool)[0]
        self.headline = self._choose_headline()
        self.angles_deg = eval_set.first_slot().angles_deg

    def run(self, agent: PolicyGroup) -> Record:
        warn_if_past_training([agent], self.eval_set)
        policy = resolve_policy(agent, self.eval_set, self._offloading, self._offloading)
        return run_resolved(policy, self.eval_set, IN_PROCESS)[0]

    def summary(self, record: Record) -> dict[str, float]:
        """The values that TensorBoard shows, among them the `headline`."""
        if self.optimum is None:
            values = {name: each[None] for name, each in record.items()}
            return {name: value_of(values, name) for name in metrics_in(values)}
        summary = {
            "rate_mbps": counted_mbps(record).mean(),
            "miss_rate": 1 - record["sensing_ok"].mean(),
            "reward": record["reward"].mean(),
        }
        if self.headline == "score":
            summary["score"] = score(record, self.optimum)
        return summary

    def _choose_headline(self) -> str:
        if self.optimum is None:
            return "on_time_share"
        if n_broken := n_broken_slots(self.optimum):
            warn_of_broken_reference(n_broken, "There is no validation score")
            return "rate_mbps"
        return "score"


def named_baselines(specs: Sequence[str], offloading: str) -> list[PolicyGroup]:
    """Only baselines, so that no stored file can make code run. "paper" is the paper's algorithm for the mode."""
    return [to_groups(_PAPERS[offloading] if spec == "paper" else spec)[0] for spec in specs]


def resolve_compared(groups: list[PolicyGroup], eval_set: EvaluationSet, offloading: str) -> list[ResolvedPolicy]:
    """Raises an error for a policy that cannot be drawn beside an agent of this offloading mode."""
    for group, mode in zip(groups, choose_modes(groups, offloading, eval_set.system), strict=True):
        if mode != offloading or len(group.runs) > 1:
            raise InputError(f"{group.name}: expected one policy with the agent's {offloading} offloading")
    return [resolve_policy(group, eval_set, offloading, offloading) for group in groups]
