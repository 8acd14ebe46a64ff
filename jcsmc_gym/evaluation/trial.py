"""A seeded set of slots, and the one loop that plays a policy on them."""

import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym import limits
from jcsmc_gym.envs.engine import EPISODE_SLOTS, Engine
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import InputError
from jcsmc_gym.system.channels import Channels
from jcsmc_gym.system.links import beampattern
from jcsmc_gym.system.scenario import Scenario

PATTERN_ANGLES_DEG = np.linspace(-90, 90, 361)
# A seed gives each purpose its own slots, so nothing is ever tuned on slots that are reported.
PURPOSES = ("test", "validation", "tuning", "imitation", "training")
_SHORT_EPISODE_SLOTS = 10  # where slots are independent, episodes are only units of work

Record = dict[str, NDArray[Any]]
Actor = Callable[[NDArray[np.float32], Engine], Any]


def derive_seed(seed: int, purpose: str, *keys: int) -> int:
    sequence = np.random.SeedSequence(limits.check_seed(seed), spawn_key=(PURPOSES.index(purpose), *keys))
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))


@dataclass(frozen=True)
class Episode:
    scenario: Scenario
    seed: int
    n_slots: int
    channels: Channels | None = None

    def start(self, options: EnvOptions) -> tuple[Engine, NDArray[np.float32]]:
        engine = Engine(self.scenario, options, self.channels, None)
        return engine, engine.reset(np.random.default_rng(self.seed))


@dataclass(frozen=True)
class Trial:
    """The slots on which policies are compared: drawn from a seed, or a user's own in order."""

    scenario: Scenario
    n_slots: int
    seed: int = 0
    purpose: str = "test"
    queues: bool = False
    channels: Channels | None = None
    episode_slots: int | None = None

    def __post_init__(self) -> None:
        limits.check_count("n_slots", self.n_slots, limits.SLOTS)
        limits.check_seed(self.seed)
        if self.episode_slots is not None:
            limits.check_count("episode_slots", self.episode_slots, limits.SLOTS)
        if self.channels is not None and self.n_slots > len(self.channels):
            raise InputError(f"n_slots: {self.n_slots} asked for, but the channels hold {len(self.channels)}")

    @property
    def independent(self) -> bool:
        """Whether no slot says anything about the next."""
        scenario = self.scenario
        per_episode = [value for name, value in scenario if "_range" in name]
        lasting = (*per_episode, scenario.fading_speed_mps, scenario.rician_k_db, self.channels)
        moving = scenario.target_speed_mps or scenario.random_reflection_phases or scenario.csi_delay_slots
        return not (self.queues or moving or any(value is not None for value in lasting))

    @property
    def length(self) -> int:
        return self.episode_slots or (_SHORT_EPISODE_SLOTS if self.independent else EPISODE_SLOTS)

    def env(self, offloading: Any) -> EnvOptions:
        """The env in which baselines play."""
        return EnvOptions(offloading=offloading, queues=self.queues)

    def episodes(self) -> list[Episode]:
        episodes = []
        for index, first in enumerate(range(0, self.n_slots, self.length)):
            n_slots, channels = min(self.length, self.n_slots - first), self.channels
            if channels is not None:
                # Replay goes round, so the slots that late estimates come from are put at the end.
                offsets = np.concatenate([np.arange(n_slots), np.arange(-self.scenario.csi_delay_slots, 0)])
                channels = channels[(first + offsets) % len(channels)]
            episodes.append(Episode(self.scenario, derive_seed(self.seed, self.purpose, index), n_slots, channels))
        return episodes


def play(actor: Actor, episode: Episode, options: EnvOptions) -> Record:
    """One value a slot under each name, and the first slot's beampattern."""
    engine, observation = episode.start(options)
    rows, pattern = [], None
    for _ in range(episode.n_slots):
        start = time.perf_counter()
        action = actor(observation, engine)
        decision_ms = 1e3 * (time.perf_counter() - start)
        observation, reward, info = engine.step(action)
        row = {name: info[name] for name in ("rate_mbps", "sensing_ok", "sensing_sinr_db")}
        if options.queues:
            row |= {name: info[name].sum() for name in ("arrived_mbit", "dropped_mbit", "backlog_mbit", "spent_j")}
        rows.append(row | {"reward": reward, "decision_ms": decision_ms})
        if pattern is None and engine.played is not None:
            pattern = beampattern(episode.scenario, engine.played[0], engine.played[1].beam, PATTERN_ANGLES_DEG)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} | {"pattern": np.asarray(pattern)}


def play_policy(policy: Any, trial: Trial, options: EnvOptions) -> Record:
    return join([play(actor_of(policy), episode, options) for episode in trial.episodes()])


def first_angles_deg(trial: Trial) -> NDArray[Any]:
    """Where the target and the clutter are in the slot whose beampattern a record holds."""
    return trial.episodes()[0].start(EnvOptions())[0].slot.truth.angles_deg


def join(records: list[Record]) -> Record:
    """The record of several episodes in a row."""
    joined = {name: np.concatenate([record[name] for record in records]) for name in records[0]}
    return joined | {"pattern": records[0]["pattern"]}


def actor_of(policy: Any) -> Actor:
    """An actor for one episode from anything with `predict`, recurrent policies included."""
    if not callable(getattr(policy, "predict", None)):
        raise InputError(f"policy: expected an object with a predict method, got {type(policy).__name__}")
    parameters = inspect.signature(policy.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    keywords = {"deterministic": True, "state": None, "episode_start": np.ones(1, bool)}

    def act(observation: NDArray[np.float32], _: Engine) -> Any:
        result = policy.predict(observation, **{k: v for k, v in keywords.items() if takes_any or k in parameters})
        action, keywords["state"] = result if isinstance(result, tuple) else (result, None)
        keywords["episode_start"] = np.zeros(1, bool)
        return action

    return act


def counted_mbps(record: Record) -> NDArray[np.float64]:
    """The rate that a score counts: 0 where the floor is missed."""
    return record["rate_mbps"] * record["sensing_ok"]
