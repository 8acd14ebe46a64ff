"""Tasks with deadlines: python benchmarks/tasks.py PART [ARGUMENT ...]

tune POINT [NAME[=TRIES] ...]   tunes baselines there, and writes baselines/schedulers/tuned.json
compare [RUN ...]               the included agent, and runs of other seeds, against all fast baselines
vary                            other numbers of users and other loads
solvers [PRESET ...]            the paper's binary solvers, on fewer episodes
stock                           Stable-Baselines3's PPO with no hyperparameter changed
users [RUN ...]                 users that exchange nothing, against the central agent, other runs and the rules
stock_users [box] [discrete]    the same PPO, with one policy for all users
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

TEST_SEED = 23
N_SLOTS = 100_000
AGENT = "tasks-agent"
USERS = "tasks-users"
LOAD = "tasks.arrival_probability"
PRESETS = ("deadlines", "deadlines-crowded")
RULES = ["priced", "max-weight", "edf"]
TIERS = ["all-bs", "all-cloud", "all-local"]
# The scenarios for which the baselines are tuned, each as a preset and its changes.
VARIED_POINTS = {
    "4-users": ("deadlines", {"n_users": 4}),
    "16-users": ("deadlines", {"n_users": 16}),
    "half-load": ("deadlines", {LOAD: 0.045}),
    "double-load": ("deadlines", {LOAD: 0.18}),
}
OMA_POINTS = {access: ("deadlines", {"access": access}) for access in ("fdma", "tdma")}
POINTS = {preset: (preset, {}) for preset in PRESETS} | VARIED_POINTS | OMA_POINTS


def scenario_at(point: str) -> Scenario:
    preset, changes = POINTS[point]
    return Scenario.load(preset, **changes)


def evaluate(policies: list | dict, scenario: Scenario | str, n_slots: int = N_SLOTS) -> agents.Comparison:
    return agents.evaluate(policies, scenario, n_slots=n_slots, seed=TEST_SEED, workers=1)


def tune(point: str, *requests: str) -> None:
    """Each search starts from the nearest tuned options, so running it again goes on from where it ended."""
    if not requests:
        requests = (*RULES, *TIERS, "heuristic")
    for request in requests:
        name, _, tries = request.partition("=")
        keywords = {}
        if tries:
            keywords["tries"] = int(tries)
        if name == "heuristic":  # it solves one slot at a time
            keywords["n_slots"] = 1000
        start_s = time.perf_counter()
        table = baselines.tune(name, scenario_at(point), workers=1, **keywords)
        print(f"{point}, {name}: merits {table['merit'].round(4).tolist()} in {time.perf_counter() - start_s:.0f} s")
        best_options = table.drop(columns="merit").iloc[0].to_dict()
        store_tuned(point, name, best_options)


def store_tuned(point: str, name: str, options: dict[str, float]) -> None:
    preset, changes = POINTS[point]
    with FileLock(Path(gettempdir(), "jcsmc-tuned.lock")):  # several points can be tuned at once
        entries = json.loads(tuned.FILE.read_text("utf-8"))
        matches = [entry for entry in entries if entry["preset"] == preset and entry["changes"] == changes]
        if matches:
            matches[0]["options"][name] = options
        else:
            entries.append({"preset": preset, "changes": changes, "options": {name: options}})
        tuned.FILE.write_text(json.dumps(entries, indent=1) + "\n", "utf-8")


def lead_over_best(comparison: agents.Comparison, name: str, rivals: list[str]) -> float:
    """Print and return the lead in percent over the rival with the highest on-time rate."""
    best = comparison.table()["rate_mbps"][rivals].idxmax()
    difference = comparison.difference(name, best)
    lead_percent = 100 * difference["rate_share"]
    low_percent = 100 * difference["rate_share_low"]
    high_percent = 100 * difference["rate_share_high"]
    print(f"{name} over {best}: {interval_text(lead_percent, low_percent, high_percent, '+.2f')}%", flush=True)
    return lead_percent


def compare(*runs: str) -> None:
    for preset in PRESETS:
        policies = [AGENT, *runs, *RULES, *TIERS, "random", f"{AGENT}:untrained=true"]
        comparison = evaluate(policies, preset)
        table = comparison.table()
        print(comparison)
        report("the agent's lead over the best baseline, %", lead_over_best(comparison, AGENT, RULES), at_least=3)
        report("its violations minus the fewest", table["miss_rate"][AGENT] - table["miss_rate"].min(), at_most=0)
        run_labels = table.index[1 : 1 + len(runs)]
        for run in run_labels:
            report("another seed's lead, %", lead_over_best(comparison, run, RULES), at_least=0)


def vary() -> None:
    for point in VARIED_POINTS:
        policies = [AGENT, *RULES, "all-bs"]
        comparison = evaluate(policies, scenario_at(point))
        print(point, comparison.table()[["rate_mbps", "late_share", "miss_rate"]].round(4), sep="\n")
        lead_over_best(comparison, AGENT, RULES)


def solvers(*presets: str) -> None:
    for preset in presets or PRESETS:
        for name, n_slots in (("heuristic", 20_000), ("optimum", 2000), ("admm:tolerance=3e-4", 2000)):
            comparison = evaluate([AGENT, name], preset, n_slots)
            print(preset, comparison.table()[["rate_mbps", "late_share", "miss_rate", "decision_ms"]], sep="\n")
            lead_over_best(comparison, AGENT, [name])


def stock(*seeds: str) -> None:
    torch.set_num_threads(1)
    if not seeds:
        seeds = ("0",)
    for seed in map(int, seeds):
        start_s = time.process_time()
        trained = PPO("MlpPolicy", gym.make("jcsmc_gym:JCSMC-Tasks-v0"), seed=seed)
        untrained = PPO("MlpPolicy", gym.make("jcsmc_gym:JCSMC-Tasks-v0"), seed=seed)
        n_rollouts = 500_000 // trained.n_steps
        trained.learn(n_rollouts * trained.n_steps)
        print(f"Seed {seed} took {(time.process_time() - start_s) / 60:.1f} minutes of one core")
        policies = {"PPO": trained, "untrained": untrained} | {name: name for name in TIERS}
        comparison = evaluate(policies, "deadlines")
        print(comparison)
        report("stock PPO's lead over the best single tier, %", lead_over_best(comparison, "PPO", TIERS), at_least=0)


def users(*runs: str) -> None:
    for preset in PRESETS:
        comparison = evaluate([USERS, AGENT, *runs, *RULES, f"{USERS}:untrained=true"], preset)
        print(comparison)
        for rival in (AGENT, *runs):
            lead_over_best(comparison, USERS, [rival])
        report("its lead over edf, %", lead_over_best(comparison, USERS, ["edf"]), at_least=0)
        report("its rate over priced's, %", 100 + lead_over_best(comparison, USERS, ["priced"]), at_least=99)


def stock_users(*actions: str) -> None:
    torch.set_num_threads(1)
    for action in actions or ("box", "discrete"):
        start_s = time.process_time()
        envs = agents.UsersVecEnv(1, "deadlines", discrete=action == "discrete")
        model = PPO("MlpPolicy", envs, seed=0)
        rollout_steps = model.n_steps * envs.num_envs
        model.learn(500_000 // rollout_steps * rollout_steps)
        print(f"The {action} action took {(time.process_time() - start_s) / 60:.1f} minutes of one core")
        for preset in PRESETS:
            print(evaluate({"PPO": model, "edf": "edf", "all-bs": "all-bs"}, preset), flush=True)


def picture() -> None:
    """Draw the late tasks at the three loads at which the baselines were tuned, and at two between them."""
    names = [AGENT, *RULES, "all-bs"]
    scenario = Scenario.load("deadlines")
    chances = [0.045, 0.0675, 0.09, 0.135, 0.18]
    with TemporaryDirectory() as folder:
        table = agents.sweep(LOAD, chances, names, Path(folder), scenario, draws=200, seed=TEST_SEED, workers=1)
    rows = table[table["metric"] == "late_share"].copy()
    rows[["mean", "low", "high"]] *= 100
    mean_size_mbit = sum(scenario.tasks.size_range_mbit) / 2
    slot_s = scenario.slot_ms / 1e3
    rows["x"] *= scenario.n_users * mean_size_mbit / slot_s  # from the arrival probability to the load
    styles = policy_styles({name: name for name in names})
    spec = FigureSpec({"": "Offered load (Mbit/s)"}, "Late tasks (%)", styles, band=("low", "high"))
    with TemporaryDirectory() as folder:
        save_figure(spec, rows, Path(folder, "figure"))
        (ROOT / "docs/images/late-tasks.png").write_bytes(Path(folder, "figure.png").read_bytes())


def main(arguments: list[str]) -> None:
    parts = {part.__name__: part for part in (tune, compare, vary, solvers, stock, users, stock_users, picture)}
    if not arguments or arguments[0] not in parts:
        sys.exit(__doc__)
    name, *own_arguments = arguments
    parts[name](*own_arguments)


if __name__ == "__main__":
    main(sys.argv[1:])
