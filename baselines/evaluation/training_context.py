"""The scenario, env options and channels that a policy was made for, as far as they can be known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from baselines.evaluation.unwrap import EnvDescription, channels_behind
from jcsmc_gym import Channels, InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.family import Family
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import (
    DRAWN,
    ChannelsLike,
    Recording,
    SlotHashes,
    channel_file,
    open_recording,
    slot_hashes,
)
from jcsmc_gym.envs.spaces import actions_for
from jcsmc_gym.envs.team import TeamOptions

NO_SLOTS: SlotHashes = np.zeros(0, np.uint64)


@dataclass(frozen=True, eq=False)
class TrainingContext:
    """A field is None or empty where nothing is known."""

    scenario: Scenario | None = None
    options: dict[str, Any] = field(default_factory=dict)  # those of the env's that are known
    channels: ChannelsLike = None
    sha256: str = ""  # of the channel file as it was then
    seen_hashes: SlotHashes | None = None  # of the slots that it learnt from; None to take them from `channels`
    episode_slots: int | None = None
    facts: dict[str, Any] = field(default_factory=dict)  # for the results: algorithm, steps, warm_start
    check_fit: Callable[[Scenario, EnvOptions], None] | None = None  # a saved agent's own, strict check
    family: Family | None = None  # over `scenario`
    actions: Callable[[Scenario, EnvOptions], ActionMapping] = actions_for  # makes its action mapping
    recurrent: bool = False
    team: TeamOptions | None = None  # if it is the policy of a user, and not of the whole system
    # The training config's scenario, which no pair replaces. With None, no other scenario draws a warning.
    learnt_in: Scenario | None = None
    pair_names_scenario: bool = False

    @classmethod
    def of(cls, env: EnvDescription, learnt: bool = True) -> "TrainingContext":
        """The context of a policy that was made for this env and, if `learnt`, was trained on its slots."""
        seen_hashes = [NO_SLOTS]
        if learnt:
            seen_hashes += [slot_hashes(recording.block("training")) for recording in env.recordings]
        return cls(
            scenario=env.scenario,
            options=dict(env.options),
            channels=channels_behind(env),
            seen_hashes=np.concatenate(seen_hashes),
            episode_slots=env.episode_slots,
            team=env.team,
        )

    @property
    def family_over_scenario(self) -> Family | None:
        """The family, unless a pair has named a scenario in its place."""
        if self.pair_names_scenario:
            return None
        return self.family

    def training_hashes(self) -> SlotHashes | None:
        """The hashes of the slots that it learnt from. None if they were not recorded and their file cannot be read."""
        if self.seen_hashes is not None:
            return self.seen_hashes
        try:
            recording = open_recording(self.scenario or Scenario(), self.channels)
        except InputError:
            return None
        if recording is None:
            return NO_SLOTS
        return slot_hashes(recording.block("training"))


def is_recurrent(model: object) -> bool:
    return hasattr(getattr(model, "policy", None), "lstm_actor")


def spaces_of_model(policy: object) -> list[Any] | None:
    """The observation and action spaces of a policy that has them, as SB3's do."""
    spaces = [getattr(policy, name, None) for name in ("observation_space", "action_space")]
    if all(hasattr(space, "shape") for space in spaces):
        return spaces
    return None


def channels_identity(channels: ChannelsLike) -> object:
    """What tells one value of `channels` from another: the function, the file, a digest of the arrays, or None."""
    if channels is None or (isinstance(channels, str) and channels == DRAWN):
        return None
    if function := CallableRef.of(channels):
        return function.value
    if file := channel_file(channels):
        return file
    if isinstance(channels, Recording):
        return channels.contents()
    return Recording(cast(Channels, channels)).contents()
