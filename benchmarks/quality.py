"""How close `optimum` is to the best possible: python benchmarks/quality.py

First the certified gap on each preset, then every other solver and the bound on random scenarios.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import report

from baselines import solve, upper_bound
from jcsmc_gym import Channels, Scenario
from jcsmc_gym.parallel import Pool

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import random_scenario

PRESETS = ("paper", "printed-cpu", "sdma", "close-clutter", "overloaded", "large-array", "mobile")
MODES = ("partial", "binary")


def counted_mbps(name: str, scenario: Scenario, channels: Channels, mode: str, **options: object) -> float:
    solution = solve(name, scenario, channels, mode, **options)
    return float(solution.outcome.rate_mbps) * solution.feasible


def certify(preset: str, mode: str, seed: int) -> dict:
    scenario = Scenario.load(preset)
    channels = Channels.draw(scenario, seed=seed)
    bound_mbps = upper_bound(scenario, channels, mode)
    gap = 1 - counted_mbps("optimum", scenario, channels, mode) / bound_mbps if bound_mbps else np.nan
    return {"preset": preset, "mode": mode, "gap_percent": 100 * gap}


def challenge(seed: int) -> list[dict]:
    """Each rival's rate over the optimum's. WMMSE is capped at 300 iterations to keep this to minutes."""
    scenario = random_scenario(np.random.default_rng(seed))
    rate = partial(counted_mbps, scenario=scenario, channels=Channels.draw(scenario, seed=seed))
    capped = {"tolerance": 1e-6, "max_iterations": 300}
    binary = {name: rate(name, mode="binary", **capped) for name in ("bs-only", "cs-only", "random-offloading")}
    binary |= {"admm": rate("admm", mode="binary", **capped)}
    if scenario.n_users <= 2:
        binary["exhaustive"] = rate("exhaustive", mode="binary", **capped)
    rows = []
    for mode, rivals in zip(MODES, (binary | {"wmmse": rate("wmmse", mode="partial", **capped)}, binary), strict=True):
        rivals |= {name: rate(name, mode=mode) for name in ("heuristic", "random")}
        rivals["optimum from 40 starts"] = rate("optimum", mode=mode, starts=40)
        best_mbps = rate("optimum", mode=mode)
        bound_mbps = upper_bound(scenario, rate.keywords["channels"], mode, max_pieces=9)
        highest = max(best_mbps, *rivals.values())
        rows += [
            {
                "seed": seed,
                "rival": name,
                "share": mbps / (best_mbps or 1e-9),
                "of_bound": highest / (bound_mbps or 1e-9),
            }
            for name, mbps in rivals.items()
        ]
    return rows


def main() -> None:
    pool = Pool(progress=True)
    jobs = [partial(certify, preset, mode, seed) for preset in PRESETS for mode in MODES for seed in range(30)]
    gaps = pd.DataFrame(pool.run(jobs, "presets")).groupby(["preset", "mode"], sort=False)["gap_percent"]
    print(gaps.agg(["mean", "max"]).round(3))
    report("partial optimum / bound on the defaults, %", 100 - gaps.mean()["paper", "partial"], at_least=99.9)

    results = pool.run([partial(challenge, seed) for seed in range(1000, 1300)], "scenarios")
    table = pd.DataFrame([row for rows in results for row in rows])
    print(table.loc[table.groupby("rival")["share"].idxmax()].to_string(index=False))
    solvers = table[~table["rival"].str.startswith("optimum")]
    print(f"{(table.groupby('seed')['share'].max() == 0).sum()} of 300 scenarios are infeasible")
    report("best other solver / optimum, %", 100 * solvers["share"].max(), at_most=100.05)
    report("best rate / upper bound, %", 100 * table["of_bound"].max(), at_most=100)


if __name__ == "__main__":
    main()
