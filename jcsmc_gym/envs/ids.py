"""The env ids, each with the keywords that it sets."""

import gymnasium as gym

from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.registry import PROBLEMS, SECTIONS

_STRUCTURED = {"beam": "structured", "observation": "structured", "one_slot_episodes": True}


def register_ids() -> None:
    """Register six ids for the paper's problem, and one for each other problem."""
    for offloading in ("partial", "binary"):
        _register({"offloading": offloading, "queues": False})
        _register({"offloading": offloading, "queues": True})
        _register({"offloading": offloading, "queues": False, **_STRUCTURED})
    for name in SECTIONS:
        _register({name: True}, scenario=PROBLEMS[name].preset)


def _register(keywords: dict[str, object], **arguments: str) -> None:
    options = EnvOptions.load(keywords)
    gym.register(
        options.env_id,
        entry_point="jcsmc_gym:JCSMCEnv",
        vector_entry_point="jcsmc_gym:JCSMCVectorEnv",
        max_episode_steps=None if options.one_slot_episodes else EPISODE_SLOTS,
        kwargs=keywords | arguments,
    )
