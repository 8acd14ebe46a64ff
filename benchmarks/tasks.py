"""Tasks with deadlines: python benchmarks/tasks.py PART [ARGUMENT ...]

tune POINT [NAME[=TRIES] ...]   tunes baselines there, and writes baselines/schedulers/tuned.json
compare [RUN ...]               the included agent, and runs of other seeds, against all fast baselines
vary                            other numbers of users and other loads
solvers [PRESET ...]            the paper's binary solvers, on fewer episodes
stock                           Stable-Baselines3's PPO with no hyperparameter changed
picture                         the README's figure
"""

import json
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

import gymnasium as gym
import torch
from filelock import FileLock
from harness import ROOT, report
from stable_baselines3 import PPO

import agents
import baselines
from baselines.evaluation.results.text import interval_text
from baselines.schedulers import tuned
from jcsmc_gym import Scenario
from jcsmc_gym.plots.curves import FigureSpec, save_figure
from jcsmc_gym.plots.styles import policy_styles

TEST_SEED, N_SLOTS, AGENT, LOAD = 23, 100_000, "tasks-agent", "tasks.arrival_probability"
PRESETS = "deadlines", "deadlines-crowded"
RULES, TIERS = ["priced", "max-weight", "edf"], ["all-bs", "all-cloud", "all-local"]
POINTS = {preset: (preset, {}) for preset in PRESETS} | {
    "4-users": ("deadlines", {"n_users": 4}),
    "16-users": ("deadlines", {"n_users": 16}),
    "half-load": ("deadlines", {LOAD: 0.045}),
    "double-load": ("deadlines", {LOAD: 0.18}),
}


def scenario_at(point: str) -> Scenario:
    preset, changes = POINTS[point]
    return Scenario.load(preset, **changes)


def tune(point: str, *names: str) -> None:
    """Each search starts from the nearest tuned options, so running it again goes on from where it ended."""
    preset, changes = POINTS[point]
    for name, _, tries in (each.partition("=") for each in names or [*RULES, *TIERS, "heuristic"]):
        n_slots = 1000 if name == "heuristic" else None  # it solves one slot at a time
        start_s, more = time.perf_counter(), {"tries": int(tries) if tries else None, "n_slots": n_slots}
        table = baselines.tune(name, scenario_at(point), workers=1, **more)
        print(f"{point}, {name}: merits {table['merit'].round(4).tolist()} in {time.perf_counter() - start_s:.0f} s")
        with FileLock(Path(gettempdir(), "jcsmc-tuned.lock")):  # several points can be tuned at once
            stored = json.loads(tuned.FILE.read_text("utf-8"))
            if not (same := [each for each in stored if (each["preset"], each["changes"]) == (preset, changes)]):
                stored += (same := [{"preset": preset, "changes": changes, "options": {}}])
            same[0]["options"][name] = table.drop(columns="merit").iloc[0].to_dict()
            tuned.FILE.write_text(json.dumps(stored, indent=1) + "\n", "utf-8")


def lead_over_best(comparison: agents.Comparison, name: str, rivals: list[str]) -> float:
    """Print and return the lead in percent over the rival with the highest on-time rate."""
    best = comparison.table()["rate_mbps"][rivals].idxmax()
    lead = [100 * comparison.difference(name, best)[f"rate_share{end}"] for end in ("", "_low", "_high")]
    print(f"{name} over {best}: {interval_text(*lead, '+.2f')}%", flush=True)
    return lead[0]


def compare(*runs: str) -> None:
    for preset in PRESETS:
        policies = [AGENT, *runs, *RULES, *TIERS, "random", f"{AGENT}:untrained=true"]
        comparison = agents.evaluate(policies, preset, n_slots=N_SLOTS, seed=TEST_SEED, workers=1)
        table = comparison.table()
        print(comparison)
        report("the agent's lead over the best baseline, %", lead_over_best(comparison, AGENT, RULES), at_least=3)
        report("its violations minus the fewest", table["miss_rate"][AGENT] - table["miss_rate"].min(), at_most=0)
        for run in table.index[1 : 1 + len(runs)]:
            report("another seed's lead, %", lead_over_best(comparison, run, RULES), at_least=0)


def vary() -> None:
    for point in [each for each in POINTS if each not in PRESETS]:
        policies = [AGENT, *RULES, "all-bs"]
        comparison = agents.evaluate(policies, scenario_at(point), n_slots=N_SLOTS, seed=TEST_SEED, workers=1)
        print(point, comparison.table()[["rate_mbps", "late_share", "miss_rate"]].round(4), sep="\n")
        lead_over_best(comparison, AGENT, RULES)


def solvers(*presets: str) -> None:
    for preset in presets or PRESETS:
        for name, n_slots in (("heuristic", 20_000), ("optimum", 2000), ("admm:tolerance=3e-4", 2000)):
            comparison = agents.evaluate([AGENT, name], preset, n_slots=n_slots, seed=TEST_SEED, workers=1)
            print(preset, comparison.table()[["rate_mbps", "late_share", "miss_rate", "decision_ms"]], sep="\n")
            lead_over_best(comparison, AGENT, [name])


def stock(*seeds: str) -> None:
    torch.set_num_threads(1)
    for seed in map(int, seeds or ["0"]):
        start_s = time.process_time()
        models = [PPO("MlpPolicy", gym.make("jcsmc_gym:JCSMC-Tasks-v0"), seed=seed) for _ in range(2)]
        models[0].learn(500_000 // 2048 * 2048)  # whole rollouts
        print(f"Seed {seed} took {(time.process_time() - start_s) / 60:.1f} minutes of one core")
        policies = dict(zip(["PPO", "untrained"], models, strict=True)) | {name: name for name in TIERS}
        comparison = agents.evaluate(policies, "deadlines", n_slots=N_SLOTS, seed=TEST_SEED, workers=1)
        print(comparison)
        report("stock PPO's lead over the best single tier, %", lead_over_best(comparison, "PPO", TIERS), at_least=0)


def picture() -> None:
    """The three loads at which the baselines were tuned, and two between them."""
    names, scenario = [AGENT, *RULES, "all-bs"], Scenario.load("deadlines")
    chances = [0.045, 0.0675, 0.09, 0.135, 0.18]
    with TemporaryDirectory() as folder:
        table = agents.sweep(LOAD, chances, names, Path(folder), scenario, draws=200, seed=TEST_SEED, workers=1)
    rows = table[table["metric"] == "late_share"].copy()
    rows[["mean", "low", "high"]] *= 100
    rows["x"] *= scenario.n_users * sum(scenario.tasks.size_range_mbit) / 2 / (scenario.slot_ms / 1e3)
    styles = policy_styles({name: name for name in names})
    spec = FigureSpec({"": "Offered load (Mbit/s)"}, "Late tasks (%)", styles, band=("low", "high"))
    with TemporaryDirectory() as folder:
        save_figure(spec, rows, Path(folder, "figure"))
        (ROOT / "docs/images/late-tasks.png").write_bytes(Path(folder, "figure.png").read_bytes())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tune, compare, vary, solvers, stock, picture)}
    parts[sys.argv[1]](*sys.argv[2:]) if sys.argv[1:] and sys.argv[1] in parts else sys.exit(__doc__)
