"""A user's own slots, and the block of them that each purpose gets."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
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


def _absolute(path: Any) -> Any:
    """So that a run can be resumed from any folder."""
    return str(Path(path).expanduser().absolute()) if isinstance(path, str | PathLike) else path


class ChannelFile(ReadOptions):
    """A file, how to read it, and the shares of its blocks."""

    path: Annotated[str, BeforeValidator(_absolute)]
    split: Annotated[tuple[Annotated[Number, Field(ge=0)], ...], ONE_OR_MORE] | None = None

    @field_validator("split")
    @classmethod
    def _check_shares(cls, shares: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if shares is not None:
            if len(shares) not in (3, 4):
                raise ValueError("expected shares for training, validation, (tuning,) and test, such as 70,10,20")
            if not any(math.isclose(sum(shares), whole) for whole in (1, 100)):
                raise ValueError(f"expected shares that add up to 100 or to 1, got {sum(shares):g}")
        return shares

    def read(self, scenario: Scenario) -> Channels:
        return Channels.load(scenario, self.path, **{name: getattr(self, name) for name in ReadOptions.model_fields})


@dataclass(frozen=True, eq=False)
class Recording:
    """Slots on one axis and, where they came from a file, which."""

    channels: Channels
    file: ChannelFile | None = None
    sha256: str = ""

    def span(self, block: str) -> range:
        """The slots of one of `BLOCKS`; with no split, all."""
        n_slots, shares = len(self.channels), self.file and self.file.split
        if not shares:
            return range(n_slots)
        if len(shares) == 3:
            shares = (*shares[:2], 0, shares[2])
        edges = [round(n_slots * done / sum(shares)) for done in accumulate(shares, initial=0.0)]
        return range(*edges[BLOCKS.index(block) :][:2])

    def block(self, block: str) -> Channels:
        span = self.span(block)
        if not span:
            raise InputError(
                f"split: it leaves none of the {len(self.channels):,} slots for {block}; expected a larger share for "
                f"it, in the order {', '.join(BLOCKS)}, such as 60,10,10,20"
            )
        return self.channels[span.start : span.stop]

    def contents(self) -> str:
        """A digest of the channels as they were read."""
        arrays = (self.channels.uplink, self.channels.cloud)
        return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()

    def describe(self, *blocks: str) -> dict[str, Any]:
        """What a run or a result records: the file, and the first slot and the end of each block used."""
        facts: dict[str, Any] = {"n_slots": len(self.channels)}
        if self.file is not None:
            facts |= self.file.model_dump(mode="json", exclude_defaults=True)
            facts |= {"path": Path(self.file.path).name, "sha256": self.sha256}
        return facts | {block: [self.span(block).start, self.span(block).stop] for block in blocks}


ChannelFunction = Callable[[Scenario, int, np.random.Generator], Any]
_FileLike = ChannelFile | Mapping[str, Any] | str | PathLike[str]
ChannelsLike = Channels | Recording | _FileLike | ChannelFunction | CallableRef | None


def channel_file(source: ChannelsLike) -> ChannelFile | None:
    """The file that `source` names, if it names one."""
    if isinstance(source, Recording):
        return source.file
    if isinstance(source, str | PathLike) and source != DRAWN and not CallableRef.of(source):
        return ChannelFile(path=source)  # type: ignore[arg-type]
    return ChannelFile.load(source) if isinstance(source, ChannelFile | Mapping) else None


def open_recording(scenario: Scenario, source: ChannelsLike) -> Recording | None:
    """None where channels are drawn, by the scenario or by a function."""
    if source is None or CallableRef.of(source) or (isinstance(source, str) and source == DRAWN):
        return None
    if isinstance(source, Recording):
        check_channels(scenario, source.channels)
        return source
    if file := channel_file(source):
        channels = file.read(scenario)
        with Path(file.path).open("rb") as data:
            return Recording(channels, file, hashlib.file_digest(data, "sha256").hexdigest())
    check_channels(scenario, source)  # type: ignore[arg-type]
    assert isinstance(source, Channels)
    refuse_state(source)
    if not source.batch_shape:
        return Recording(replace(source, uplink=source.uplink[None], cloud=source.cloud[None]))
    if len(source.batch_shape) > 1 or not len(source):
        raise InputError(f"channels: expected slots on one leading axis, got batch shape {source.batch_shape}")
    return Recording(source)


def slot_hashes(channels: Channels) -> SlotHashes:
    """A hash of each slot's uplinks. It survives a copy, a cut, a new order and each user's rescaling."""
    largest = abs(channels.uplink).max(-1, keepdims=True)
    # Coarse, so that rounding to single precision seldom changes it.
    levels = np.round(np.ascontiguousarray(channels.uplink / (largest + 1e-300)).view(float) * 2**12).astype(np.int16)
    return np.frombuffer(b"".join(hashlib.blake2b(slot, digest_size=8).digest() for slot in levels), "<u8")
