"""A user's own slots, and the block of them that each purpose gets."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, field_validator

from jcsmc_gym.channels import Channels, check_channels
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.fields import ONE_OR_MORE, Number
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.state_fields import refuse_state
from jcsmc_gym.errors import InputError
from jcsmc_gym.io.channel_files import ReadOptions

BLOCKS = ("training", "validation", "tuning", "test")
DRAWN = "drawn"  # as `channels`: the scenario's own fading, even for an agent that was trained on a file
SlotHashes = NDArray[np.uint64]


def _absolute(path: object) -> object:
    """A path made absolute, so that a run can be resumed from any folder. Other values are left for pydantic."""
    if isinstance(path, str | PathLike):
        return str(Path(path).expanduser().absolute())
    return path


class ChannelFile(ReadOptions):
    """A file, how to read it, and the shares of its blocks."""

    path: Annotated[str, BeforeValidator(_absolute)]
    split: Annotated[tuple[Annotated[Number, Field(ge=0)], ...], ONE_OR_MORE] | None = None

    @field_validator("split")
    @classmethod
    def _check_shares(cls, shares: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if shares is None:
            return None
        if len(shares) not in (3, 4):
            raise ValueError("expected shares for training, validation, (tuning,) and test, such as 70,10,20")
        total = sum(shares)
        if not (math.isclose(total, 1) or math.isclose(total, 100)):
            raise ValueError(f"expected shares that add up to 100 or to 1, got {total:g}")
        return shares

    def read(self, scenario: Scenario) -> Channels:
        """All slots of the file."""
        read_options = {name: getattr(self, name) for name in ReadOptions.model_fields}
        return Channels.load(scenario, self.path, **read_options)


@dataclass(frozen=True, eq=False)
class Recording:
    """Slots on one axis, and the file that they came from, if any."""

    channels: Channels
    file: ChannelFile | None = None
    sha256: str = ""

    def span(self, block: str) -> range:
        """The indices of the slots in one of `BLOCKS`. With no split, every block has all slots."""
        n_slots = len(self.channels)
        if self.file is None or not self.file.split:
            return range(n_slots)
        shares = list(self.file.split)
        if len(shares) == 3:
            shares.insert(BLOCKS.index("tuning"), 0)

        edges = [0]
        shares_so_far = 0.0
        for share in shares:
            shares_so_far += share
            edges.append(round(n_slots * shares_so_far / sum(shares)))
        position = BLOCKS.index(block)
        return range(edges[position], edges[position + 1])

    def block(self, block: str) -> Channels:
        """The slots in one of `BLOCKS`, which must not be empty."""
        span = self.span(block)
        if not span:
            raise InputError(
                f"split: it leaves none of the {len(self.channels):,} slots for {block}; expected a larger share for "
                f"it, in the order {', '.join(BLOCKS)}, such as 60,10,10,20"
            )
        return self.channels[span.start : span.stop]

    def contents(self) -> str:
        """A digest of the channels as they were read."""
        digest = hashlib.sha256(self.channels.uplink.tobytes())
        digest.update(self.channels.cloud.tobytes())
        return digest.hexdigest()

    def describe(self, *blocks: str) -> dict[str, Any]:
        """What a run or a result records: the file, and the first slot and the end of each block used."""
        facts: dict[str, Any] = {"n_slots": len(self.channels)}
        if self.file is not None:
            facts |= self.file.model_dump(mode="json", exclude_defaults=True)
            facts |= {"path": Path(self.file.path).name, "sha256": self.sha256}
        for block in blocks:
            span = self.span(block)
            facts[block] = [span.start, span.stop]
        return facts


ChannelFunction = Callable[[Scenario, int, np.random.Generator], object]
_FileLike = ChannelFile | Mapping[str, Any] | str | PathLike[str]
ChannelsLike = Channels | Recording | _FileLike | ChannelFunction | CallableRef | None


def channel_file(source: ChannelsLike) -> ChannelFile | None:
    """The file that `source` names, if it names one."""
    if isinstance(source, Recording):
        return source.file
    if isinstance(source, str | PathLike) and not _is_drawn(source):
        return ChannelFile(path=source)  # type: ignore[arg-type]
    if isinstance(source, ChannelFile | Mapping):
        return ChannelFile.load(source)
    return None


def open_recording(scenario: Scenario, source: ChannelsLike) -> Recording | None:
    """The checked slots that `source` holds or names, or None if it stands for channels that are drawn."""
    if _is_drawn(source):
        return None
    if isinstance(source, Recording):
        check_channels(scenario, source.channels)
        return source

    file = channel_file(source)
    if file is not None:
        channels = file.read(scenario)
        with Path(file.path).open("rb") as data:
            sha256 = hashlib.file_digest(data, "sha256").hexdigest()
        return Recording(channels, file, sha256)

    check_channels(scenario, source)  # type: ignore[arg-type]
    assert isinstance(source, Channels)
    refuse_state(source)
    if not source.batch_shape:
        return Recording(replace(source, uplink=source.uplink[None], cloud=source.cloud[None]))
    if len(source.batch_shape) > 1 or len(source) == 0:
        raise InputError(f"channels: expected slots on one leading axis, got batch shape {source.batch_shape}")
    return Recording(source)


def _is_drawn(source: ChannelsLike) -> bool:
    """Whether `source` stands for the scenario's own fading or for a function that draws channels."""
    if source is None or CallableRef.of(source) is not None:
        return True
    return isinstance(source, str) and source == DRAWN


def slot_hashes(channels: Channels) -> SlotHashes:
    """A hash of each slot's uplinks. It survives a copy, a cut, a new order and each user's rescaling."""
    largest = abs(channels.uplink).max(-1, keepdims=True)
    normalised = np.ascontiguousarray(channels.uplink / (largest + 1e-300))
    # The levels are coarse, so that rounding to single precision seldom changes them.
    levels = np.round(normalised.view(float) * 2**12).astype(np.int16)
    digests = [hashlib.blake2b(slot, digest_size=8).digest() for slot in levels]
    return np.frombuffer(b"".join(digests), "<u8")
