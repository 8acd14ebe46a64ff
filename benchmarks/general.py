"""The general agents on unseen slots: python benchmarks/general.py [RUN ...]

Any run folders, such as those of other training seeds, are scored on the family too.
"""

import sys

import numpy as np
import pandas as pd
from harness import report

import agents
from baselines.evaluation.results.text import interval_text
from jcsmc_gym.beamforming.candidates import BINARY_CANDIDATES, N_CANDIDATES, PARTIAL_CANDIDATES
from jcsmc_gym.envs.observations.structured import SLOT_ENTRIES, USER_ENTRIES
from jcsmc_gym.envs.observations.summary import soft_clip

SEED = 2
PAPERS = {"partial": "wmmse:tolerance=3e-4", "binary": "admm:tolerance=3e-4"}  # stopped as their authors stop them
# A scenario, its slots, and the least lead over `heuristic` in points.
CASES = {
    **{name: (name, 500, -0.1) for name in ("paper", "sdma", "close-clutter", "large-array", "mobile")},
    "overloaded": ("overloaded", 500, 1),
    "6 users, 40 dBm": ({"n_users": 6, "bs_power_dbm": 40}, 200, 1),
    "12 users": ({"n_users": 12}, 100, None),
    "16 users": ({"n_users": 16}, 100, None),
    "128 antennas": ({"n_antennas": 128}, 200, None),
}


class BestCandidate:
    """A rule with no learning: the best candidate beamformer that meets the threshold, with its assignment."""

    def __init__(self, mode: str) -> None:
        self._binary = mode == "binary"

    def predict(self, observation: np.ndarray) -> np.ndarray:
        candidates = observation[SLOT_ENTRIES - 5 * N_CANDIDATES : SLOT_ENTRIES].reshape(N_CANDIDATES, 5)
        meets_threshold = candidates[:, 0] <= soft_clip(2.0) / 2
        over_reference = np.append(candidates[:-1, 3], 0)
        best = np.argmax(np.where(meets_threshold, over_reference, -np.inf)) if meets_threshold.any() else -1
        in_cloud = observation[SLOT_ENTRIES + 14 :: USER_ENTRIES] > -1
        if self._binary:
            return np.append(BINARY_CANDIDATES[best], np.where(in_cloud, -1, 1))
        return np.append(PARTIAL_CANDIDATES[best], np.zeros(len(in_cloud)))


def policies_of(mode: str) -> dict[str, object]:
    agent = f"general-{mode}"
    return {
        "agent": agent,
        "untrained": f"{agent}:untrained=true",
        "best candidate": (
            BestCandidate(mode),
            {"offloading": mode, "beam": "structured", "observation": "structured"},
        ),
        "heuristic": "heuristic",
        "search": "structured-search",
    }


def lead_points(comparison: agents.Comparison, name: str = "agent") -> list[float]:
    """Over `heuristic`, as a share of the optimum, with the ends of its interval."""
    gap, row = comparison.difference(name, "heuristic"), comparison.table().loc[name]
    return [100 * gap[f"rate_mbps{end}"] * row["score"] / row["rate_mbps"] for end in ("", "_low", "_high")]


def on_family(mode: str, least: float, runs: list[str]) -> None:
    own_runs = {run: run for run in runs if agents.load(run).config.env.offloading == mode}
    policies = policies_of(mode) | {"optimum": "optimum", "the paper's": PAPERS[mode]} | own_runs
    comparison = agents.evaluate(policies, family="wide", n_slots=500, seed=SEED, workers=1)
    table = comparison.table()
    scores = 100 * table[["score", "score_low", "score_high", "miss_rate"]]
    print(
        scores.join(table[["decision_ms", "unconverged"]]).round(3).to_string(),
        f"\n{comparison.n_unservable} are infeasible",
    )
    print("lead over heuristic, points:", interval_text(*lead_points(comparison), "+.2f"))
    report(f"general-{mode} on the family, %", scores["score"]["agent"], at_least=least)
    report("the low end of its lead over heuristic, points", lead_points(comparison)[1], at_least=0)
    report("its violations, %", scores["miss_rate"]["agent"], at_most=0)
    report("optimum's time over its own", table["decision_ms"]["optimum"] / table["decision_ms"]["agent"], at_least=10)
    for run in own_runs:
        report(f"{run}, points apart", abs(scores["score"][run] - scores["score"]["agent"]), at_most=0.2)


def on_more_of_it(mode: str) -> None:
    """A few slots in which the agent is far off make the interval of 500 wide."""
    policies = {"agent": f"general-{mode}", "heuristic": "heuristic"}
    lead = lead_points(agents.evaluate(policies, family="wide", n_slots=2500, seed=SEED, workers=1))
    print("lead over heuristic on 2,500 scenarios, points:", interval_text(*lead, "+.2f"))


def elsewhere(mode: str) -> None:
    rows = {}
    for name, (scenario, n_slots, least) in CASES.items():
        length = 1 if name == "mobile" else None  # a new geometry for each slot
        comparison = agents.evaluate(
            policies_of(mode), scenario, n_slots=n_slots, episode_slots=length, seed=SEED, workers=1
        )
        table, lead = comparison.table(), lead_points(comparison)
        rows[name] = (100 * table["score"]).round(2).to_dict() | {"lead": interval_text(*lead, "+.2f")}
        rows[name] |= {
            "violations": table["miss_rate"].max(),
            "ms": ", ".join(f"{ms:.2g}" for ms in table["decision_ms"]),
        }
        if least is not None:
            report(f"{name}: lead over heuristic, points", lead[0], at_least=least)
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    for each, target in (("partial", 99.5), ("binary", 99.0)):
        on_family(each, target, sys.argv[1:])
        on_more_of_it(each)
        elsewhere(each)
