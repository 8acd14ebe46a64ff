"""Whether a fresh search beats the defaults of `max-weight`: python benchmarks/max_weight.py [WORKERS]

The search starts far from the defaults, and runs on 200 episodes of a seed that the defaults were not tuned on. It is
judged on those same episodes, which favours it. Both sides use one start of the slot's solver, to save time.
"""

import sys
from functools import partial

from harness import report

import baselines
from baselines.evaluation.adapters import solver_policy
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.run import run_policy
from baselines.workers.pool import Pool
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions

SEED = 12
N_SLOTS = 20_000
DISTANT_START = "backlog_weight=3,burst_weight=0,energy_price=150,base_price=30"


def main(workers: int | None) -> None:
    start = f"max-weight:starts=1,{DISTANT_START}"
    tried = baselines.tune(start, "bursty", n_slots=N_SLOTS, seed=SEED, workers=workers)
    print(f"The best of {len(tried)} settings:\n{tried.head().to_string()}")
    eval_set = EvaluationSet(Scenario.load("bursty"), N_SLOTS, SEED, "tuning", EnvOptions(queues=True))
    defaults = partial(solver_policy, "max-weight", {"starts": 1})
    slots = run_policy(defaults, eval_set, eval_set.options_for("partial"), Pool(workers), "defaults")
    reward = slots["reward"].mean()
    print(f"The defaults: {reward:.6f}")
    report("the best setting found over the defaults, %", 100 * (tried["merit"][0] / reward - 1), at_most=0.1)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else None)
