"""What users' power control is worth: python benchmarks/power_control.py [crowded] [access]"""

import sys

import numpy as np
from harness import report

import agents
from baselines.evaluation.intervals import ratio
from baselines.evaluation.results.text import interval_text

SEED = 21
AGENT = "structured-sdma-crowded"
FULL_POWER = "optimum:power_control=false"


def counted_mbps(comparison: agents.Comparison, policy: str) -> np.ndarray:
    """The policy's rate in each slot, or 0 for a violation."""
    slots = comparison.slots().query("policy == @policy")
    return np.where(slots["sensing_ok"], slots["rate_mbps"], 0.0)


def crowded() -> None:
    """The solvers and the included agent on 200 slots of `sdma-crowded`."""
    policies = [AGENT, f"{AGENT}:untrained=true", "heuristic", "structured-search", "wmmse:tolerance=3e-4"]
    comparison = agents.evaluate([*policies, "optimum", FULL_POWER], "sdma-crowded", n_slots=200, seed=SEED)
    table = comparison.table()
    print(comparison)
    print(table[["rate_mbps_low", "rate_mbps_high"]])

    best_mbps = counted_mbps(comparison, "optimum")
    gain_mbps = best_mbps - counted_mbps(comparison, FULL_POWER)
    time_ratio = table["decision_ms"]["optimum"] / table["decision_ms"][AGENT]
    report("optimum, slots in which it meets the threshold", (best_mbps > 0).sum(), at_least=200)
    report("optimum, Mbit/s", best_mbps.mean(), at_least=635)
    report("its least gain over full power, Mbit/s", gain_mbps.min(), at_least=0)
    report("the agent's score, %", 100 * table["score"][AGENT], at_least=97)
    report("optimum / agent, time per decision", time_ratio, at_least=10)


def with_and_without_power_control(n_users: int, access: str) -> agents.Comparison:
    scenario = {"n_users": n_users, "access": access}
    return agents.evaluate(["optimum", FULL_POWER], scenario, power_control=True, n_slots=100, seed=SEED)


def access() -> None:
    """NOMA's lead over SDMA on the same 100 slots. A slot that is infeasible at full power counts as 0 there."""
    for n_users in (3, 4, 6, 8):
        noma = with_and_without_power_control(n_users, "noma")
        sdma = with_and_without_power_control(n_users, "sdma")
        for policy in (FULL_POWER, "optimum"):
            noma_mbps = counted_mbps(noma, policy)
            sdma_mbps = counted_mbps(sdma, policy)
            mean_lead_mbps = ratio(noma_mbps - sdma_mbps, np.ones(len(sdma_mbps)))
            lead = interval_text(*mean_lead_mbps, ".0f")
            print(
                f"{n_users} users, {policy:28} NOMA {noma_mbps.mean():4.0f}, SDMA {sdma_mbps.mean():4.0f} "
                f"(feasible in {(sdma_mbps > 0).mean():4.0%}), lead {lead} Mbit/s",
                flush=True,
            )


if __name__ == "__main__":
    parts = {"crowded": crowded, "access": access}
    for name in sys.argv[1:] or parts:
        parts[name]()
