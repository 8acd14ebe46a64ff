"""The manual's pictures of a slot and of the general agents: python benchmarks/picture.py [slot] [tasks] [agents]"""

import shutil
import sys
from pathlib import Path

import gymnasium as gym
from matplotlib.image import imsave

import agents
import baselines

IMAGES = Path(__file__).parents[1] / "docs" / "images"
POLICIES = {
    "WMMSE-AO": "wmmse:tolerance=3e-4",
    "ADMM-AO": "admm:tolerance=3e-4",
    "PPO, partial": "general-partial",
    "PPO, binary": "general-binary",
}
SWEEPS = {"power": ("bs_power_dbm", [24, 27, 30, 34, 38, 42]), "users": ("n_users", [2, 3, 4, 6, 8, 10])}


def slot() -> None:
    env = gym.make("JCSMC-Partial-v0", render_mode="rgb_array")
    observation, _ = env.reset(seed=1)
    action, _ = baselines.make_policy("optimum", env).predict(observation)
    env.step(action)
    imsave(IMAGES / "slot.png", env.render())


def tasks() -> None:
    env = gym.make("JCSMC-Tasks-v0", render_mode="rgb_array")
    agent = agents.load("tasks-agent")
    observation, _ = env.reset(seed=1)
    n_tasks = 0
    while n_tasks < 8:  # a busy slot
        n_tasks = (env.unwrapped.channels.task_mbit > 0).sum()
        action, _ = agent.predict(observation)
        observation, *_ = env.step(action)
    imsave(IMAGES / "tasks.png", env.render())


def general_agents() -> None:
    for name, (field, values) in SWEEPS.items():
        out = Path("results") / f"agents-vs-{name}"
        table = agents.sweep(field, values, POLICIES, out, draws=50, progress=True)
        print(table.pivot(index="x", columns="series", values="mean").round(1))
        shutil.copy(out / "sweep.png", IMAGES / f"agents-vs-{name}.png")


if __name__ == "__main__":
    parts = {"slot": slot, "tasks": tasks, "agents": general_agents}
    for part in sys.argv[1:] or parts:
        parts[part]()
