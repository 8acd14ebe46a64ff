"""Past a limit comes a refusal, before anything large is allocated; and no file runs code."""

import io
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import gymnasium as gym
import h5py
import numpy as np
import pytest
import torch
from support import DATA, IDS

import agents
import baselines
from jcsmc_gym import Channels, InputError, Scenario

RUN = DATA / "format-1" / "run"


def refused(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            call()
        return tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def solve_with(solver, n_users, **options):
    scenario = Scenario(n_users=n_users)
    return baselines.solve(solver, scenario, Channels.draw(scenario), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Scenario(n_antennas=10**9), "n_antennas.*4096"),
        (lambda: Scenario(n_users=129), "n_users.*128"),
        (lambda: Scenario(clutter_angles_deg=[0] * 65), "clutter_angles_deg.*64"),
        (lambda: gym.make_vec(IDS[0], 10**9), "num_envs"),
        (lambda: gym.make_vec(IDS[0], 100_000, scenario={"n_antennas": 4096}), "num_envs.*limit"),
        (lambda: Channels.draw(Scenario(), 10**7), "n_slots.*limit"),
        (lambda: agents.TrainConfig(hidden_units=[10**5] * 2), "hidden_units"),
        (lambda: agents.TrainConfig(algorithm="sac", hyperparameters={"buffer_size": 10**8}), "buffer_size"),
        (lambda: agents.evaluate(["random"], n_slots=10**12), "n_slots"),
        (lambda: solve_with("exhaustive", 11), "limited to 10"),
        (lambda: solve_with("optimum", 7, decoding_order="exhaustive"), "limited to 6"),
        (lambda: solve_with("exhaustive", 6, decoding_order="exhaustive"), "limited to"),
    ],
)
def test_sizes(call, message):
    assert refused(call, message)


ALIASES = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{i}: &a{i} [{f'*a{i - 1}, ' * 9}]\n" for i in range(1, 10)
)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("big.yaml", "#" * 300_000, "limit"),
        ("deep.yaml", "a: " + "[" * 50_000, "nested"),
        ("deep.json", "[" * 50_000, "nested"),
        ("deep.toml", "a = " + "[" * 50_000, "nested"),
        ("dotted.toml", "a." * 100_000 + "a = 1", "nested"),
        ("aliases.yaml", ALIASES, "aliases"),
        ("loop.yaml", "a: &a [*a]", "nested"),
    ],
    ids=lambda value: value[:12],
)
def test_config_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    assert refused(lambda: Scenario.load(tmp_path / name), message)


def test_channel_files_that_unpack_too_large(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive, archive.open("uplink.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<c16", "fortran_order": False, "shape": (10**9, 3, 8)})
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    (tmp_path / "h.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    )
    with h5py.File(tmp_path / "h73.mat", "w", userblock_size=512) as file:
        file.create_dataset("uplink", (10**9, 3, 8), float, chunks=(10, 3, 8))
    for name in ("h.npz", "h.mat", "h73.mat"):
        assert refused(lambda name=name: Channels.load(Scenario(), tmp_path / name), f"{name}.*unpacked size.*limit")


def rewritten(tmp_path, changes):
    with (
        zipfile.ZipFile(RUN / "best.zip") as source,
        zipfile.ZipFile(tmp_path / "m.zip", "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name in source.namelist():
            archive.writestr(name, changes.get(name) or source.read(name))
    return tmp_path / "m.zip"


def test_a_model_file_that_unpacks_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr("jcsmc_gym.limits.MODEL_BYTES", 10**6)
    path = rewritten(tmp_path, {"policy.pth": bytes(2 * 10**6)})
    with pytest.raises(InputError, match="unpacked size"):
        agents.load(path)


class Touch:
    """Creates a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_no_file_runs_code(tmp_path):
    trap, weights = Touch(tmp_path / "ran"), io.BytesIO()
    np.savez(tmp_path / "h.npz", uplink=np.array([trap], object), cloud=np.ones(8))
    with pytest.raises(InputError, match="pickled"):
        Channels.load(Scenario(), tmp_path / "h.npz")
    torch.save(trap, weights)
    with pytest.raises(InputError, match=r"not a model file \(UnpicklingError"):
        agents.load(rewritten(tmp_path, {"policy.pth": weights.getvalue()}))
    agents.load(rewritten(tmp_path, {"data": pickle.dumps(trap), "pytorch_variables.pth": weights.getvalue()}))
    assert not trap.path.exists()
    torch.load(io.BytesIO(weights.getvalue()), weights_only=False).close()
    assert trap.path.exists()  # so the trap does work


def test_no_config_or_name_in_python_runs_code(tmp_path, jcsmc):
    (tmp_path / "mine.py").write_text("open('ran', 'w').close()")
    for name in ("mine.py:fn", "mine:fn"):
        (tmp_path / "config.yaml").write_text(f"eval_baselines: ['{name}']")
        assert "unknown baseline" in jcsmc("train", "config.yaml")[0]
        with pytest.raises(InputError, match="only the command line"):
            agents.evaluate([name])
    assert not (tmp_path / "ran").exists()
