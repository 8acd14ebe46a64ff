"""The classical baselines of each env, and their stored returns. `python benchmarks/classical.py` computes those."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from baselines.benchmark import protocol
from baselines.benchmark.runs import read_method
from baselines.solvers.solve import solve
from jcsmc_gym import BENCHMARK, Channels, Decision, Scenario

FOLDER = Path(__file__).parent / f"classical-v{protocol.VERSION}"
_PARTIAL, _BINARY, _IMPERFECT_CSI, _SDMA, _BURSTY, _TASKS, _TASKS_CROWDED = BENCHMARK
_WITHOUT_TASKS = (_PARTIAL, _BINARY, _IMPERFECT_CSI, _SDMA, _BURSTY)
_WITH_TASKS = (_TASKS, _TASKS_CROWDED)

_MARGIN = "margin_db=2.5"  # the best for every solver in `python benchmarks/classical.py margins`


def known_angle(scenario: Scenario, channels: Channels) -> Decision:
    """`optimum` for the target's angle in the scenario, in place of its noisy estimate. It then needs no margin.

    The target never moves in that env, so an agent can learn where it is, and a fair rival must know that too.
    """
    angles_deg = channels.angles_deg.copy()
    angles_deg[0] = scenario.target_angle_deg
    return solve("optimum", scenario, replace(channels, angles_deg=angles_deg)).decision


vars(known_angle)["num_timesteps"] = 0  # it learns nothing

# For each baseline, how `evaluate` is given it in each env where it is run. The schedulers have tuned defaults.
CANDIDATES: dict[str, dict[str, Any]] = {
    "WMMSE-AO": dict.fromkeys((_PARTIAL, _SDMA, _BURSTY), "wmmse:tolerance=3e-4")
    | {_IMPERFECT_CSI: f"wmmse:tolerance=3e-4,{_MARGIN}"},
    "ADMM-AO": {_BINARY: "admm:tolerance=3e-4"},
    "heuristic": dict.fromkeys(BENCHMARK, "heuristic") | {_IMPERFECT_CSI: f"heuristic:{_MARGIN}"},
    "structured-search": dict.fromkeys(_WITHOUT_TASKS, "structured-search")
    | {_IMPERFECT_CSI: f"structured-search:{_MARGIN}"},
    "optimum": dict.fromkeys(_WITHOUT_TASKS, "optimum") | {_IMPERFECT_CSI: f"optimum:{_MARGIN}"},
    "known-angle": {_IMPERFECT_CSI: known_angle},
    "greedy": dict.fromkeys(_WITHOUT_TASKS, "greedy") | {_IMPERFECT_CSI: f"greedy:{_MARGIN}"},
    "max-weight": dict.fromkeys((_BURSTY, *_WITH_TASKS), "max-weight"),
    "edf": dict.fromkeys(_WITH_TASKS, "edf"),
    "priced": dict.fromkeys(_WITH_TASKS, "priced"),
}


class Reference(NamedTuple):
    """The classical baseline with the highest mean return on an env's test episodes."""

    name: str
    mean_return: float


def file_of(name: str) -> Path:
    return FOLDER / f"{name.lower()}.json"


@cache
def reference_of(env_id: str) -> Reference:
    found = []
    for name in CANDIDATES:
        for run in read_method(file_of(name)).runs:
            if run.env_id == env_id:
                found.append(Reference(name, run.mean_return))
    return max(found, key=lambda each: each.mean_return)
