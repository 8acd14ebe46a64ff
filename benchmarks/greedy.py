"""How good and how fast `greedy` is: python benchmarks/greedy.py [paper] [changed]

paper     against `optimum` on the paper's problem
changed   against a plain SQP on the equations of two examples, which `optimum` does not solve
"""

import runpy
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from harness import report

import agents
from baselines.workers.pool import Pool
from jcsmc_gym import Channels, Extension, Scenario

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
from plain_sqp import DenseLinks, PlainSqp, SelfInterferenceLinks, SeveralTargetsLinks  # noqa: E402

SEED = 71
N_CHANGED_SLOTS = 100
N_SQP_STARTS = 8


def paper() -> None:
    for mode, least_percent in (("partial", 99.9), ("binary", 99.5)):
        table = agents.evaluate(["greedy", "optimum"], offloading=mode, n_slots=200, seed=SEED, workers=1).table()
        ratios = table.loc["greedy", ["reward", "decision_ms"]] / table.loc["optimum", ["reward", "decision_ms"]]
        print(table[["rate_mbps", "miss_rate", "decision_ms"]])
        report(f"greedy / optimum, reward, {mode}, %", 100 * ratios["reward"], at_least=least_percent)
        report(f"greedy / optimum, time, {mode}", ratios["decision_ms"], at_most=50)


def sqp_mbps(links: DenseLinks, seed: int) -> float:
    return PlainSqp(links).best_mbps(False, N_SQP_STARTS, np.random.default_rng(seed))


def against_sqp(scenario: Scenario, extension: Extension, dense_links: Callable[..., DenseLinks]) -> float:
    """The summed rate of `greedy` in percent of the SQP's, in partial offloading."""
    channels = Channels.draw(scenario, N_CHANGED_SLOTS, seed=SEED)
    table = agents.evaluate(["greedy", "optimum"], scenario, channels=channels, extensions=[extension]).table()
    jobs = [partial(sqp_mbps, dense_links(scenario, slot), seed) for seed, slot in enumerate(channels)]
    best_mbps = np.mean(Pool().run(jobs, "SQP"))
    print(table[["rate_mbps", "miss_rate", "decision_ms"]], f"The SQP has {best_mbps:.2f} Mbit/s.", sep="\n")
    return 100 * table["rate_mbps"]["greedy"] / best_mbps


def changed() -> None:
    extension = runpy.run_path(str(ROOT / "examples/self_interference.py"))["SelfInterference"](residual_db=-110)
    percent = against_sqp(Scenario(), extension, partial(SelfInterferenceLinks, residual=1e-11))
    report("greedy / SQP, self-interference, %", percent, at_least=99.5)

    example = runpy.run_path(str(ROOT / "examples/several_targets.py"))
    for n_targets, least_percent in ((2, 99.5), (3, 99)):
        extension = example["SeveralTargets"](n_targets)
        percent = against_sqp(
            Scenario(**example["SCENARIO"]), extension, partial(SeveralTargetsLinks, n_targets=n_targets)
        )
        report(f"greedy / SQP, {n_targets} targets, %", percent, at_least=least_percent)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paper, changed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
