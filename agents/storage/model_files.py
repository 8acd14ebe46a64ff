"""Model files: SB3's zip, plus the run's settings as JSON, so that loading unpickles nothing.

A checkpoint also holds the optimiser's state and the replay buffer, so one rename saves it all.
"""

import io
import json
import zipfile
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch

from agents.training.config import TrainConfig
from jcsmc_gym import InputError, limits
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.recording import SlotHashes
from jcsmc_gym.io.arrays import read_npy
from jcsmc_gym.io.safe import atomic_write, check_unpacked, reading
from jcsmc_gym.io.versions import FORMAT_VERSIONS, check_version

_RECORD = "jcsmc.json"
_SEEN_HASHES = "met_slots.npy"
_REPLAY = "replay/"
_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_NOT_SAVED = ["_last_obs", "_last_original_obs", "_last_episode_starts", "ep_info_buffer", "action_noise"]
_NOT_SAVED += ["_last_lstm_states", "rollout_buffer_class", "rollout_buffer_kwargs"]  # so that SB3 alone opens the file


def save_model(
    path: Path, model: Any, config: TrainConfig, facts: dict[str, Any], seen_hashes: SlotHashes | None, resumable: bool
) -> None:
    """`seen_hashes` identify the replayed slots that the run learns from or is validated on."""
    buffer: Any = getattr(model, "replay_buffer", None) if resumable else None
    record = facts | {"format_version": FORMAT_VERSIONS["run"], "steps": model.num_timesteps}
    record["config"] = config.model_dump(mode="json")
    arrays = {} if seen_hashes is None else {_SEEN_HASHES: seen_hashes}
    if buffer is not None:
        arrays |= {f"{_REPLAY}{name}.npy": getattr(buffer, name)[: buffer.size()] for name in _arrays_of(buffer)}
        record["replay"] = {"position": buffer.pos, "full": buffer.full}
    plain = io.BytesIO()
    # SB3 would pickle a user's classes and functions, and a run holds only their names.
    own = ["policy_class", "policy_kwargs"] if isinstance(config.policy, CallableRef) or config.policy_kwargs else []
    own += [key for key, value in dict(config.hyperparameters).items() if isinstance(value, CallableRef | dict | list)]
    model.save(plain, exclude=_NOT_SAVED + own)
    with atomic_write(path) as file, zipfile.ZipFile(plain) as source, zipfile.ZipFile(file, "w") as archive:
        for name in source.namelist():
            strip = name.endswith("optimizer.pth") and not resumable
            archive.writestr(name, _without_state(source.read(name)) if strip else source.read(name))
        archive.writestr(_RECORD, json.dumps(record, indent=1, allow_nan=False))
        for name, values in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, values)


def is_plain_sb3(path: Path) -> bool:
    """Whether it is a model file that `jcsmc train` did not write."""
    with reading(path, "model file"), zipfile.ZipFile(path) as archive:
        return "data" in archive.namelist() and _RECORD not in archive.namelist()


def read_record(path: Path) -> tuple[TrainConfig, dict[str, Any]]:
    with reading(path, "model file"), zipfile.ZipFile(path) as archive:
        check_unpacked(archive, limits.DATA_BYTES)
        check_unpacked(archive, limits.MODEL_BYTES, skip_prefix=_REPLAY)
        archive.getinfo("data")  # a file cut short can look like one of the zips inside it
        if _RECORD not in archive.namelist():
            raise InputError(
                "not made by `jcsmc train`; open it with SB3's own load, or give it to `evaluate` with its env"
            )
        limits.check_bytes(_RECORD, archive.getinfo(_RECORD).file_size, limits.CONFIG_BYTES)
        record = json.loads(archive.read(_RECORD))
        check_version("run", record["format_version"])
        return TrainConfig(**record["config"]), record


def read_slot_hashes(path: Path) -> SlotHashes | None:
    with reading(path, "model file"), zipfile.ZipFile(path) as archive:
        return read_npy(archive, _SEEN_HASHES) if _SEEN_HASHES in archive.namelist() else None


def restore_model(path: Path, model: Any, with_replay: bool = False) -> None:
    """Put the file's weights, optimiser state and step count into a model built from its settings."""
    record = read_record(path)[1]
    with reading(path, "model file"), zipfile.ZipFile(path) as archive:
        parts, tensors = model._get_torch_save_params()
        for name in parts:
            stored = read_tensors(archive.read(f"{name}.pth"))
            if stored.get("state") != {}:  # an optimiser without a state need not even be built
                attrgetter(name)(model).load_state_dict(stored)
        for name in tensors:
            if (tensor := attrgetter(name)(model)).requires_grad:  # such as a learnt entropy weight
                tensor.data = read_tensors(archive.read("pytorch_variables.pth"))[name].data
        model.num_timesteps = int(record["steps"])
        if with_replay and "replay" in record:
            buffer = model.replay_buffer
            buffer.pos, buffer.full = int(record["replay"]["position"]), bool(record["replay"]["full"])
            for name in _arrays_of(buffer):
                getattr(buffer, name)[: buffer.size()] = read_npy(archive, f"{_REPLAY}{name}.npy")


def _arrays_of(buffer: Any) -> list[str]:
    return [name for name in _REPLAY_ARRAYS if isinstance(getattr(buffer, name, None), np.ndarray)]


def read_tensors(data: bytes) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as inner:  # torch's own format is a zip too
        check_unpacked(inner, limits.MODEL_BYTES)
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def _without_state(optimiser: bytes) -> bytes:
    stripped = io.BytesIO()
    torch.save(read_tensors(optimiser) | {"state": {}}, stripped)
    return stripped.getvalue()
