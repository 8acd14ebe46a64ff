"""How good the solvers are: python benchmarks/quality.py [gaps] [search] [random] [hard]

gaps    the certified gap of `optimum` on each preset
search  `structured-search` against `heuristic` and `optimum` on the static presets
random  every solver on 200 random scenarios
hard    every solver on 300 scenarios with few antennas and much power
"""

import sys
from functools import partial
from itertools import product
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
    """The solver's rate, or 0 for a violation."""
    solution = solve(name, scenario, channels, mode, **options)
    if not solution.feasible:
        return 0.0
    return float(solution.outcome.rate_mbps)


def certify(preset: str, mode: str, seed: int) -> dict:
    """A row with the gap between `optimum` and the upper bound in one slot."""
    scenario = Scenario.load(preset)
    channels = Channels.draw(scenario, seed=seed)
    bound_mbps = upper_bound(scenario, channels, mode)
    gap = np.nan
    if bound_mbps > 0:
        gap = 1 - counted_mbps(scenario, channels, "optimum", mode) / bound_mbps
    return {"preset": preset, "mode": mode, "gap_percent": 100 * gap}


def gaps() -> None:
    cases = product((*STATIC, "mobile"), MODES, range(10))
    jobs = [partial(certify, preset, mode, seed) for preset, mode, seed in cases]
    table = pd.DataFrame(POOL.run(jobs, "presets"))
    gaps_percent = table.groupby(["preset", "mode"], sort=False)["gap_percent"]
    print(gaps_percent.agg(["mean", "max"]).round(3))
    report("partial optimum / bound on the defaults, %", 100 - gaps_percent.mean()["paper", "partial"], at_least=99.9)


def search() -> None:
    names = ["structured-search", "heuristic", "optimum"]
    for mode, least_percent in (("partial", 99.7), ("binary", 99.4)):
        tables = {}
        for preset in STATIC:
            tables[preset] = agents.evaluate(names, preset, offloading=mode, n_slots=100, seed=4243).table()
        scores = pd.DataFrame({preset: table["score"] for preset, table in tables.items()}).T
        times_ms = pd.DataFrame({preset: table["decision_ms"] for preset, table in tables.items()}).T
        percent = 100 * scores[["structured-search", "heuristic"]]
        print(pd.concat({"%": percent, "ms": times_ms}, axis=1).round(2).to_string())

        lead = percent["structured-search"] - percent["heuristic"]
        time_ratio = times_ms["structured-search"].sum() / times_ms["optimum"].sum()
        report(f"structured-search, {mode}, mean score, %", percent["structured-search"].mean(), at_least=least_percent)
        report("its least lead over heuristic, points", lead.min(), at_least=0)
        report("its time over optimum's", time_ratio, at_most=0.5)


def challenge(seed: int, hard: bool) -> list[dict]:
    """Rows with each solver's rate over the optimum's, in one random scenario."""
    rng = np.random.default_rng(seed)
    if hard:
        scenario = hard_scenario(rng)
        paper_options = {"max_iterations": 400}  # keeps the run to minutes
        one_tier_options = {"tolerance": 1e-4, "accelerate": True}  # one tier alone is slow there, and far behind
    else:
        scenario = random_scenario(rng)
        paper_options = {}
        one_tier_options = {}
    channels = Channels.draw(scenario, seed=seed)
    rate_mbps = partial(counted_mbps, scenario, channels)
    binary_rates_mbps = {
        "bs-only": rate_mbps("bs-only", "binary", **one_tier_options),
        "cs-only": rate_mbps("cs-only", "binary", **one_tier_options),
        "admm": rate_mbps("admm", "binary", **paper_options),
    }

    rows = []
    for mode in MODES:
        rates_mbps = dict(binary_rates_mbps)  # a binary decision is a partial one too
        if mode == "partial":
            rates_mbps["wmmse"] = rate_mbps("wmmse", mode, **paper_options)
        for name in ("heuristic", "structured-search"):
            rates_mbps[name] = rate_mbps(name, mode)
        optimum_mbps = rate_mbps("optimum", mode)
        if optimum_mbps == 0:
            continue
        of_bound = max(optimum_mbps, *rates_mbps.values()) / upper_bound(scenario, channels, mode, max_pieces=1)
        for name, mbps in rates_mbps.items():
            share = 100 * mbps / optimum_mbps
            rows.append({"seed": seed, "mode": mode, "of_bound": 100 * of_bound, "solver": name, "share": share})
    return rows


def challenges(seeds: range, hard: bool) -> pd.DataFrame:
    jobs = [partial(challenge, seed, hard) for seed in seeds]
    rows = []
    for rows_of_scenario in POOL.run(jobs, "scenarios"):
        rows += rows_of_scenario
    table = pd.DataFrame(rows)
    print(f"{table['seed'].nunique()} of {len(seeds)} scenarios can be served")
    print(table.groupby(["mode", "solver"])["share"].agg(["mean", "min", "max"]).round(3))
    print(table.nlargest(3, "share").to_string(index=False))
    report("best solver / optimum, %", table["share"].max(), at_most=100.05)
    report("best rate / upper bound, %", table["of_bound"].max(), at_most=100)
    return table


def random() -> None:
    table = challenges(range(24_000, 24_200), hard=False)
    shares = table.groupby(["solver", "mode"])["share"]
    for name, mode, least_mean, nearly in (("wmmse", "partial", 99.95, 99), ("admm", "binary", 99.8, 98)):
        own = shares.get_group((name, mode))
        report(f"{name} / optimum, mean, %", own.mean(), at_least=least_mean)
        report(f"scenarios where it reaches {nearly}%, %", 100 * (own >= nearly).mean(), at_least=98)


def hard() -> None:
    challenges(range(35_000, 35_300), hard=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gaps, search, random, hard)}
    for name in sys.argv[1:] or parts:
        parts[name]()
