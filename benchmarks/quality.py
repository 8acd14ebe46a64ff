"""How good the solvers are: python benchmarks/quality.py [gaps] [search] [random] [hard]

gaps    the certified gap of `optimum` on each preset
search  `structured-search` against `heuristic` and `optimum` on the static presets
random  every solver on 200 random scenarios
hard    every solver on 300 scenarios with few antennas and much power
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import report

import agents
from baselines import solve, upper_bound
from baselines.workers.pool import Pool
from jcsmc_gym import Channels, Scenario

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import hard_scenario, random_scenario

STATIC = ("paper", "printed-cpu", "sdma", "close-clutter", "overloaded", "large-array")
MODES = ("partial", "binary")
POOL = Pool(progress=True)


def counted_mbps(scenario: Scenario, channels: Channels, name: str, mode: str, **options: object) -> float:
    solution = solve(name, scenario, channels, mode, **options)
    return float(solution.outcome.rate_mbps) * solution.feasible


def certify(preset: str, mode: str, seed: int) -> dict:
    scenario = Scenario.load(preset)
    channels = Channels.draw(scenario, seed=seed)
    bound_mbps = upper_bound(scenario, channels, mode)
    gap = 1 - counted_mbps(scenario, channels, "optimum", mode) / bound_mbps if bound_mbps else np.nan
    return {"preset": preset, "mode": mode, "gap_percent": 100 * gap}


def gaps() -> None:
    jobs = [
        partial(certify, preset, mode, seed) for preset in (*STATIC, "mobile") for mode in MODES for seed in range(10)
    ]
    table = pd.DataFrame(POOL.run(jobs, "presets")).groupby(["preset", "mode"], sort=False)["gap_percent"]
    print(table.agg(["mean", "max"]).round(3))
    report("partial optimum / bound on the defaults, %", 100 - table.mean()["paper", "partial"], at_least=99.9)


def search() -> None:
    names = ["structured-search", "heuristic", "optimum"]
    for mode, least in zip(MODES, (99.7, 99.4), strict=True):
        tables = {
            each: agents.evaluate(names, each, offloading=mode, n_slots=100, seed=4243).table() for each in STATIC
        }
        scores, times_ms = (
            pd.DataFrame({each: tables[each][key] for each in STATIC}).T for key in ("score", "decision_ms")
        )
        print(pd.concat({"%": 100 * scores[names[:2]], "ms": times_ms}, axis=1).round(2).to_string())
        report(f"structured-search, {mode}, mean score, %", 100 * scores[names[0]].mean(), at_least=least)
        report("its least lead over heuristic, points", 100 * (scores[names[0]] - scores[names[1]]).min(), at_least=0)
        report("its time over optimum's", times_ms[names[0]].sum() / times_ms["optimum"].sum(), at_most=0.5)


def challenge(seed: int, hard: bool) -> list[dict]:
    """Each solver's rate over the optimum's. A binary decision is a partial one too."""
    scenario = (hard_scenario if hard else random_scenario)(np.random.default_rng(seed))
    channels = Channels.draw(scenario, seed=seed)
    rate = partial(counted_mbps, scenario, channels)
    capped = {"max_iterations": 400} if hard else {}  # keeps the run to minutes
    brief = {"tolerance": 1e-4, "accelerate": True} if hard else {}  # one tier alone is slow there, and far behind
    binary = {name: rate(name, "binary", **brief) for name in ("bs-only", "cs-only")} | {
        "admm": rate("admm", "binary", **capped)
    }
    others = {"partial": binary | {"wmmse": rate("wmmse", "partial", **capped)}, "binary": binary}
    rows = []
    for mode in MODES:
        rates = others[mode] | {name: rate(name, mode) for name in ("heuristic", "structured-search")}
        if best_mbps := rate("optimum", mode):
            of_bound = max(best_mbps, *rates.values()) / upper_bound(scenario, channels, mode, max_pieces=1)
            shared = {"seed": seed, "mode": mode, "of_bound": 100 * of_bound}
            rows += [shared | {"solver": name, "share": 100 * mbps / best_mbps} for name, mbps in rates.items()]
    return rows


def challenges(seeds: range, hard: bool) -> pd.DataFrame:
    table = pd.DataFrame(
        [row for rows in POOL.run([partial(challenge, seed, hard) for seed in seeds], "scenarios") for row in rows]
    )
    print(f"{table['seed'].nunique()} of {len(seeds)} scenarios can be served")
    print(table.groupby(["mode", "solver"])["share"].agg(["mean", "min", "max"]).round(3))
    print(table.nlargest(3, "share").to_string(index=False))
    report("best solver / optimum, %", table["share"].max(), at_most=100.05)
    report("best rate / upper bound, %", table["of_bound"].max(), at_most=100)
    return table


def random() -> None:
    shares = challenges(range(24_000, 24_200), hard=False).groupby(["solver", "mode"])["share"]
    for name, mode, least, nearly in (("wmmse", "partial", 99.95, 99), ("admm", "binary", 99.8, 98)):
        own = shares.get_group((name, mode))
        report(f"{name} / optimum, mean, %", own.mean(), at_least=least)
        report(f"scenarios where it reaches {nearly}%, %", 100 * (own >= nearly).mean(), at_least=98)


def hard() -> None:
    challenges(range(35_000, 35_300), hard=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gaps, search, random, hard)}
    for name in sys.argv[1:] or parts:
        parts[name]()
