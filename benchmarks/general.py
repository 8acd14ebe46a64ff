"""The general agents on unseen slots: python benchmarks/general.py [RUN ...]

Any run folders, such as those of other training seeds, are scored on the family too.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import report

import agents
from baselines.evaluation.results.text import interval_text
from jcsmc_gym.beamforming.candidates import BINARY_CANDIDATES, N_CANDIDATES, PARTIAL_CANDIDATES
from jcsmc_gym.envs.observations.structured import CANDIDATE, SLOT, SLOT_ENTRIES, USER, USER_ENTRIES
from jcsmc_gym.envs.observations.summary import soft_clip

SEED = 2
PAPERS = {"partial": "wmmse:tolerance=3e-4", "binary": "admm:tolerance=3e-4"}  # stopped as their authors stop them
LEAST_SCORE_PERCENT = {"partial": 99.5, "binary": 99.0}


class Case(NamedTuple):
    scenario: str | dict[str, float]
    n_slots: int
    least_lead_points: float | None  # over `heuristic`
    episode_slots: int | None = None


CASES = {
    "paper": Case("paper", 500, -0.1),
    "sdma": Case("sdma", 500, -0.1),
    "close-clutter": Case("close-clutter", 500, -0.1),
    "large-array": Case("large-array", 500, -0.1),
    "mobile": Case("mobile", 500, -0.1, episode_slots=1),  # a new geometry for each slot
    "overloaded": Case("overloaded", 500, 1),
    "6 users, 40 dBm": Case({"n_users": 6, "bs_power_dbm": 40}, 200, 1),
    "12 users": Case({"n_users": 12}, 100, None),
    "16 users": Case({"n_users": 16}, 100, None),
    "128 antennas": Case({"n_antennas": 128}, 200, None),
}


class Lead(NamedTuple):
    """A lead over `heuristic` in percentage points of the optimum, and the ends of its confidence interval."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        return interval_text(self.mean, self.low, self.high, "+.2f")


class BestCandidate:
    """A rule with no learning: the best candidate beamformer that meets the threshold, with its assignment."""

    def __init__(self, mode: str) -> None:
        self._binary = mode == "binary"

    def predict(self, observation: np.ndarray) -> np.ndarray:
        candidates = observation[len(SLOT) : SLOT_ENTRIES].reshape(N_CANDIDATES, len(CANDIDATE))
        users = observation[SLOT_ENTRIES:].reshape(-1, USER_ENTRIES)
        meets_threshold = candidates[:, CANDIDATE.power_needed] <= soft_clip(2.0) / 2
        # The last candidate is the reference for the others' rates.
        rate_over_reference = np.append(candidates[:-1, CANDIDATE.rate], 0)
        best = N_CANDIDATES - 1
        if meets_threshold.any():
            best = np.argmax(np.where(meets_threshold, rate_over_reference, -np.inf))
        if self._binary:
            in_cloud = users[:, USER.cloud_share] > -1
            return np.append(BINARY_CANDIDATES[best], np.where(in_cloud, -1, 1))
        return np.append(PARTIAL_CANDIDATES[best], np.zeros(len(users)))


def policies_of(mode: str) -> dict[str, object]:
    agent = f"general-{mode}"
    structured_env = {"offloading": mode, "beam": "structured", "observation": "structured"}
    return {
        "agent": agent,
        "untrained": f"{agent}:untrained=true",
        "best candidate": (BestCandidate(mode), structured_env),
        "heuristic": "heuristic",
        "search": "structured-search",
    }


def lead_of_agent(comparison: agents.Comparison) -> Lead:
    gap = comparison.difference("agent", "heuristic")
    row = comparison.table().loc["agent"]

    def in_points(gap_mbps: float) -> float:
        return 100 * gap_mbps * row["score"] / row["rate_mbps"]

    return Lead(in_points(gap["rate_mbps"]), in_points(gap["rate_mbps_low"]), in_points(gap["rate_mbps_high"]))


def on_family(mode: str, runs: list[str]) -> None:
    own_runs = {run: run for run in runs if agents.load(run).config.env.offloading == mode}
    policies = policies_of(mode) | {"optimum": "optimum", "the paper's": PAPERS[mode]} | own_runs
    comparison = agents.evaluate(policies, family="wide", n_slots=500, seed=SEED, workers=1)
    table = comparison.table()
    percent = 100 * table[["score", "score_low", "score_high", "miss_rate"]]
    lead = lead_of_agent(comparison)
    print(percent.join(table[["decision_ms", "unconverged"]]).round(3).to_string())
    print(f"{comparison.n_unservable} are infeasible")
    print(f"lead over heuristic, points: {lead}")

    agent_percent = percent["score"]["agent"]
    report(f"general-{mode} on the family, %", agent_percent, at_least=LEAST_SCORE_PERCENT[mode])
    report("the low end of its lead over heuristic, points", lead.low, at_least=0)
    report("its violations, %", percent["miss_rate"]["agent"], at_most=0)
    report("optimum's time over its own", table["decision_ms"]["optimum"] / table["decision_ms"]["agent"], at_least=10)
    for run in own_runs:
        report(f"{run}, points apart", abs(percent["score"][run] - agent_percent), at_most=0.2)


def on_more_of_the_family(mode: str) -> None:
    """Measure the lead on more scenarios. A few in which the agent is far off make the interval of 500 wide."""
    policies = {"agent": f"general-{mode}", "heuristic": "heuristic"}
    comparison = agents.evaluate(policies, family="wide", n_slots=2500, seed=SEED, workers=1)
    print(f"lead over heuristic on 2,500 scenarios, points: {lead_of_agent(comparison)}")


def on_single_scenarios(mode: str) -> None:
    rows = {}
    for name, case in CASES.items():
        comparison = agents.evaluate(
            policies_of(mode),
            case.scenario,
            n_slots=case.n_slots,
            episode_slots=case.episode_slots,
            seed=SEED,
            workers=1,
        )
        table = comparison.table()
        lead = lead_of_agent(comparison)
        row = (100 * table["score"]).round(2).to_dict()
        row["lead"] = str(lead)
        row["violations"] = table["miss_rate"].max()
        row["ms"] = ", ".join(f"{ms:.2g}" for ms in table["decision_ms"])
        rows[name] = row
        if case.least_lead_points is not None:
            report(f"{name}: lead over heuristic, points", lead.mean, at_least=case.least_lead_points)
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    for offloading in ("partial", "binary"):
        on_family(offloading, sys.argv[1:])
        on_more_of_the_family(offloading)
        on_single_scenarios(offloading)
