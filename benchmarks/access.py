"""Imperfect SIC, FDMA and TDMA: python benchmarks/access.py [solvers] [tasks]

solvers   the solvers and the general agents on 100 random scenarios, against a plain SQP on the dense equations
tasks     the schedulers and the included agent under each access scheme
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import report

import agents
from baselines import solve, upper_bound
from baselines.workers.pool import Pool
from jcsmc_gym import Channels, JCSMCEnv, Scenario

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from plain_sqp import DenseLinks, PlainSqp
from support import STRUCTURED, random_access, random_scenario

SEEDS = range(61_000, 61_100)
MOST_USERS = 5  # the plain SQP tries every assignment
PAPERS_ALGORITHMS = {"partial": "wmmse", "binary": "admm"}
N_STARTS = {"partial": 20, "binary": 4}  # of the plain SQP, for each assignment
SCHEMES = {
    "NOMA": {},
    "residual 0.01": {"sic_residual": 0.01},
    "residual 0.1": {"sic_residual": 0.1},
    "SDMA": {"access": "sdma"},
    "FDMA": {"access": "fdma"},
    "TDMA": {"access": "tdma"},
}


def feasible_slot(rng: np.random.Generator) -> tuple[Scenario, Channels]:
    """A random scenario with a residual, FDMA or TDMA, and a slot of it in which the threshold can be met."""
    while True:
        scenario = random_scenario(rng, MOST_USERS, **random_access(rng))
        channels = Channels.draw(scenario, seed=int(rng.integers(2**31)))
        is_small = scenario.n_antennas <= 16  # the plain SQP's time grows as N⁴
        if is_small and solve("heuristic", scenario, channels).feasible:
            return scenario, channels


def agent_mbps(scenario: Scenario, channels: Channels, mode: str) -> float:
    """The general agent's rate, or 0 for a violation."""
    env = JCSMCEnv(scenario, offloading=mode, **STRUCTURED)
    observation, _ = env.reset(seed=0, options={"channels": channels})
    with warnings.catch_warnings(action="ignore"):  # that it was trained on none of these schemes
        agent = agents.load(f"general-{mode}", env)
    action, _ = agent.predict(observation)
    *_, info = env.step(action)
    return float(info["rate_mbps"] * info["sensing_ok"])


def challenge(seed: int) -> list[dict]:
    """For each mode, a row with every rate in one random scenario."""
    rng = np.random.default_rng(seed)
    scenario, channels = feasible_slot(rng)
    plain = PlainSqp(DenseLinks(scenario, channels))
    rows = []
    for mode, algorithm in PAPERS_ALGORITHMS.items():
        row = {"mode": mode, "access": scenario.access, "seed": seed}
        row["plain SQP"] = plain.best_mbps(mode == "binary", N_STARTS[mode], rng)
        row["bound"] = upper_bound(scenario, channels, mode, max_pieces=1)
        row["agent"] = agent_mbps(scenario, channels, mode)
        solvers = {"algorithm": algorithm} | {name: name for name in ("optimum", "heuristic", "structured-search")}
        for column, name in solvers.items():
            row[column] = plain.counted_mbps(solve(name, scenario, channels, mode).decision)
        rows.append(row)
    return rows


def solvers() -> None:
    rows = []
    for rows_of_scenario in Pool(progress=True).run([partial(challenge, seed) for seed in SEEDS], "scenarios"):
        rows += rows_of_scenario
    rates_mbps = pd.DataFrame(rows).set_index(["mode", "access", "seed"])
    percent = 100 * rates_mbps.div(rates_mbps["optimum"], axis=0)
    print("Percent of the optimum", percent.groupby(["mode", "access"]).mean().round(2).to_string(), sep="\n")
    print(percent.groupby("mode").agg(["mean", "min"]).round(2).T.to_string())

    for mode, algorithm in PAPERS_ALGORITHMS.items():
        own = percent.loc[mode]
        best_known = own[["optimum", "plain SQP"]].max(axis=1)  # so that the rival's failures do not raise the mean
        report(f"optimum / the better of it and the plain SQP, {mode}, %", (1e4 / best_known).mean(), at_least=99.95)
        report(f"{algorithm} / optimum, %", own["algorithm"].mean(), at_least=99.8)
    best_rates = percent.drop(columns="bound").max(axis=1)
    report("best rate / upper bound, %", 100 * (best_rates / percent["bound"]).max(), at_most=100)


def tasks() -> None:
    policies = ["edf", "max-weight", "priced", "tasks-agent"]
    rates_mbps = {}
    for label, fields in SCHEMES.items():
        scenario = Scenario.load("deadlines", **fields)
        table = agents.evaluate(policies, scenario, n_slots=100_000, seed=23).table()
        rates_mbps[label] = table["rate_mbps"]
        print(f"{label}: at most {table['miss_rate'].max():.2%} of the slots are violations")
    print(pd.DataFrame(rates_mbps).T.round(1))
    loss_percent = 100 * (1 - rates_mbps["residual 0.01"] / rates_mbps["NOMA"])
    for name in ("edf", "priced"):
        report(f"{name}, loss to a residual of 1%, %", loss_percent[name], at_most=3)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (solvers, tasks)}
    for name in sys.argv[1:] or parts:
        parts[name]()
