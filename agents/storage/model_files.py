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
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import ReplayBuffer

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
_NOT_SAVED = [
    "_last_obs",
    "_last_original_obs",
    "_last_episode_starts",
    "_last_lstm_states",
    "ep_info_buffer",
    # These may hold this package's classes, and SB3 alone is to open the file.
    "action_noise",
    "rollout_buffer_class",
    "rollout_buffer_kwargs",
]

# The file's JSON: the facts of the run, `format_version`, `steps`, `config` and, in a checkpoint, `replay`.
ModelRecord = dict[str, Any]


def save_model(
    path: Path,
    model: BaseAlgorithm,
    config: TrainConfig,
    facts: dict[str, Any],
    seen_hashes: SlotHashes | None,
    resumable: bool,
) -> None:
    """Write a model file.

    Args:
        path: The file, which is replaced in one step.
        model: The SB3 model.
        config: The run's settings.
        facts: More entries for the file's record.
        seen_hashes: The hashes of the replayed slots that the run learns from or is validated on, if any.
        resumable: Whether to keep the optimiser's state and the replay buffer.
    """
    record = facts | {
        "format_version": FORMAT_VERSIONS["run"],
        "steps": model.num_timesteps,
        "config": config.model_dump(mode="json"),
    }
    arrays = {}
    if seen_hashes is not None:
        arrays[_SEEN_HASHES] = seen_hashes
    buffer = getattr(model, "replay_buffer", None)
    if resumable and buffer is not None:
        arrays |= _filled_arrays(buffer)
        record["replay"] = {"position": buffer.pos, "full": buffer.full}

    sb3_file = io.BytesIO()
    model.save(sb3_file, exclude=_NOT_SAVED + _attributes_with_user_code(config))
    with atomic_write(path) as file, zipfile.ZipFile(sb3_file) as source, zipfile.ZipFile(file, "w") as archive:
        for name in source.namelist():
            data = source.read(name)
            if name.endswith("optimizer.pth") and not resumable:
                data = _without_state(data)
            archive.writestr(name, data)
        archive.writestr(_RECORD, json.dumps(record, indent=1, allow_nan=False))
        for name, values in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, values)


def _attributes_with_user_code(config: TrainConfig) -> list[str]:
    """The model's attributes in which SB3 might pickle a user's classes and functions. A run holds only their names."""
    names = []
    policy_values = (config.policy_kwargs or {}).values()
    if isinstance(config.policy, CallableRef) or not all(isinstance(value, int | float) for value in policy_values):
        names += ["policy_class", "policy_kwargs"]
    for key, value in dict(config.hyperparameters).items():
        if isinstance(value, CallableRef | dict | list):
            names.append(key)
    return names


def is_plain_sb3(path: Path) -> bool:
    """Whether it is a model file that `jcsmc train` did not write."""
    with reading(path, "model file"), zipfile.ZipFile(path) as archive:
        return "data" in archive.namelist() and _RECORD not in archive.namelist()


def read_record(path: Path) -> tuple[TrainConfig, ModelRecord]:
    """The settings in a model file, and its whole record."""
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
    """The hashes of the replayed slots that the run has seen, if the file has any."""
    with reading(path, "model file"), zipfile.ZipFile(path) as archive:
        if _SEEN_HASHES not in archive.namelist():
            return None
        return read_npy(archive, _SEEN_HASHES)


def restore_model(path: Path, model: BaseAlgorithm, with_replay: bool = False) -> None:
    """Put the file's weights, optimiser state and step count into a model built from its settings."""
    _, record = read_record(path)
    with reading(path, "model file"), zipfile.ZipFile(path) as archive:
        _restore_tensors(archive, model)
        model.num_timesteps = int(record["steps"])
        if with_replay and "replay" in record:
            buffer = model.replay_buffer  # type: ignore[attr-defined]
            buffer.pos = int(record["replay"]["position"])
            buffer.full = bool(record["replay"]["full"])
            for name, values in _filled_arrays(buffer).items():
                values[:] = read_npy(archive, name)


def _restore_tensors(archive: zipfile.ZipFile, model: BaseAlgorithm) -> None:
    state_dict_names, tensor_names = model._get_torch_save_params()
    for name in state_dict_names:
        state_dict = read_tensors(archive.read(f"{name}.pth"))
        if state_dict.get("state") != {}:  # an optimiser without a state need not even be built
            attrgetter(name)(model).load_state_dict(state_dict)
    for name in tensor_names:
        tensor = attrgetter(name)(model)
        if tensor.requires_grad:  # such as a learnt entropy weight
            tensor.data = read_tensors(archive.read("pytorch_variables.pth"))[name].data


def _filled_arrays(buffer: ReplayBuffer) -> dict[str, np.ndarray]:
    """Views of the filled part of each of the buffer's arrays, by their names in a model file."""
    arrays = {}
    for name in _REPLAY_ARRAYS:
        values = getattr(buffer, name, None)
        if isinstance(values, np.ndarray):
            arrays[f"{_REPLAY}{name}.npy"] = values[: buffer.size()]
    return arrays


def read_tensors(data: bytes) -> dict[str, Any]:
    """The state dict in a file of torch, read without running any code."""
    with zipfile.ZipFile(io.BytesIO(data)) as inner:  # torch's own format is a zip too
        check_unpacked(inner, limits.MODEL_BYTES)
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def _without_state(optimiser_file: bytes) -> bytes:
    stripped = io.BytesIO()
    torch.save(read_tensors(optimiser_file) | {"state": {}}, stripped)
    return stripped.getvalue()
