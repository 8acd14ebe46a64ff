"""What users' power control is worth: python benchmarks/power_control.py [crowded] [access]"""

import sys

from harness import report

import agents
from baselines.evaluation.intervals import ratio
from baselines.evaluation.results.text import interval_text

SEED, AGENT, FULL_POWER = 21, "structured-sdma-crowded", "optimum:power_control=false"


def counted_mbps(comparison: agents.Comparison, policy: str):
    slots = comparison.slots().query("policy == @policy")
    return (slots["rate_mbps"] * slots["sensing_ok"]).to_numpy()


def crowded() -> None:
    """The solvers and the included agent on 200 slots of `sdma-crowded`."""
    policies = [AGENT, f"{AGENT}:untrained=true", "heuristic", "structured-search", "wmmse:tolerance=3e-4"]
    comparison = agents.evaluate([*policies, "optimum", FULL_POWER], "sdma-crowded", n_slots=200, seed=SEED)
    print(comparison, comparison.table()[["rate_mbps_low", "rate_mbps_high"]], sep="\n")
    table, best_mbps = comparison.table(), counted_mbps(comparison, "optimum")
    report("optimum, slots in which it meets the threshold", (best_mbps > 0).sum(), at_least=200)
    report("optimum, Mbit/s", best_mbps.mean(), at_least=635)
    report("its least gain over full power, Mbit/s", min(best_mbps - counted_mbps(comparison, FULL_POWER)), at_least=0)
    report("the agent's score, %", 100 * table["score"][AGENT], at_least=97)
    report(
        "optimum / agent, time per decision", table["decision_ms"]["optimum"] / table["decision_ms"][AGENT], at_least=10
    )


def access() -> None:
    """NOMA's lead over SDMA on the same 100 slots. A slot that is infeasible at full power counts as 0 there."""
    for n_users in (3, 4, 6, 8):
        noma, sdma = (
            agents.evaluate(
                ["optimum", FULL_POWER],
                {"n_users": n_users, "access": name},
                power_control=True,
                n_slots=100,
                seed=SEED,
            )
            for name in ("noma", "sdma")
        )
        for policy in (FULL_POWER, "optimum"):
            noma_mbps, sdma_mbps = counted_mbps(noma, policy), counted_mbps(sdma, policy)
            lead = interval_text(*ratio(noma_mbps - sdma_mbps, 0 * sdma_mbps + 1), ".0f")
            print(
                f"{n_users} users, {policy:28} NOMA {noma_mbps.mean():4.0f}, SDMA {sdma_mbps.mean():4.0f} "
                f"(feasible in {(sdma_mbps > 0).mean():4.0%}), lead {lead} Mbit/s",
                flush=True,
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["crowded", "access"]:
        {"crowded": crowded, "access": access}[part]()
