"""The env ids, each with the keywords that it sets."""

import gymnasium as gym

from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.registry import PROBLEMS, SECTIONS

_STRUCTURED = {"beam": "structured", "observation": "structured", "one_slot_episodes": True}
_WITH_STRUCTURED_ACTION = {"offloading": "partial", "beam": "structured", "observation": "structured"}
# The ids that exist only for the benchmark, each with its preset and its options.
_OF_BENCHMARK: dict[str, tuple[str, dict[str, object]]] = {
    "JCSMC-Imperfect-CSI-v0": ("imperfect-csi", {**_WITH_STRUCTURED_ACTION}),
    "JCSMC-SDMA-Crowded-v0": ("sdma-crowded", {**_WITH_STRUCTURED_ACTION, "power_control": True}),
    "JCSMC-Bursty-v0": ("bursty", {**_WITH_STRUCTURED_ACTION, "queues": True}),
    "JCSMC-Tasks-Crowded-v0": ("deadlines-crowded", {"tasks": True}),
}
BENCHMARK = (
    "JCSMC-Partial-v0",
    "JCSMC-Binary-v0",
    "JCSMC-Imperfect-CSI-v0",
    "JCSMC-SDMA-Crowded-v0",
    "JCSMC-Bursty-v0",
    "JCSMC-Tasks-v0",
    "JCSMC-Tasks-Crowded-v0",
)


def register_ids() -> None:
    """Register six ids for the paper's problem, one for each other problem, and four more for the benchmark."""
    for offloading in ("partial", "binary"):
        _register({"offloading": offloading, "queues": False})
        _register({"offloading": offloading, "queues": True})
        _register({"offloading": offloading, "queues": False, **_STRUCTURED})
    for name in SECTIONS:
        _register({name: True}, scenario=PROBLEMS[name].preset)
    for env_id, (preset, keywords) in _OF_BENCHMARK.items():
        _register(keywords, env_id, scenario=preset)


def _register(keywords: dict[str, object], env_id: str | None = None, **arguments: str) -> None:
    options = EnvOptions.load(keywords)
    gym.register(
        env_id or options.env_id,
        entry_point="jcsmc_gym:JCSMCEnv",
        vector_entry_point="jcsmc_gym:JCSMCVectorEnv",
        max_episode_steps=None if options.one_slot_episodes else EPISODE_SLOTS,
        kwargs=keywords | arguments,
    )
