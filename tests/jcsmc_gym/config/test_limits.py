"""Input past a limit is refused before anything large is allocated, and no file runs code."""

import io
import pickle
import struct
import tracemalloc
import zipfile
import zlib
from contextlib import contextmanager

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


@contextmanager
def refused_with_little_memory(message):
    """Expect an `InputError` with this message, before the block has allocated 50 MB."""
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            yield
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 50e6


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
def test_a_size_past_its_limit_is_refused(call, message):
    with refused_with_little_memory(message):
        call()


def yaml_with_nested_aliases():
    """Ten short lines, each of which repeats the one before it nine times."""
    lines = ["a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n"]
    for level in range(1, 10):
        repeats = f"*a{level - 1}, " * 9
        lines.append(f"a{level}: &a{level} [{repeats}]\n")
    return "".join(lines)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("big.yaml", "#" * 300_000, "limit"),
        ("deep.yaml", "a: " + "[" * 50_000, "nested"),
        ("deep.json", "[" * 50_000, "nested"),
        ("deep.toml", "a = " + "[" * 50_000, "nested"),
        ("dotted.toml", "a." * 100_000 + "a = 1", "nested"),
        ("aliases.yaml", yaml_with_nested_aliases(), "aliases"),
        ("loop.yaml", "a: &a [*a]", "nested"),
    ],
    ids=lambda value: value[:12],
)
def test_a_config_file_past_a_limit_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with refused_with_little_memory(message):
        Scenario.load(tmp_path / name)


def write_npz_that_declares_too_much(path):
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**9, 3, 8)}
    with zipfile.ZipFile(path, "w") as archive, archive.open("uplink.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)


def write_mat_that_declares_too_much(path):
    file_header = b"MATLAB 5.0".ljust(124) + b"\0\1IM"
    matrix_tag = struct.pack("<II", 14, 2**32 - 8)  # a data type and a size
    compressed = zlib.compress(matrix_tag)
    compressed_tag = struct.pack("<II", 15, len(compressed))
    path.write_bytes(file_header + compressed_tag + compressed)


def write_hdf5_that_declares_too_much(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("uplink", (10**9, 3, 8), float, chunks=(10, 3, 8))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("h.npz", write_npz_that_declares_too_much),
        ("h.mat", write_mat_that_declares_too_much),
        ("h73.mat", write_hdf5_that_declares_too_much),
    ],
)
def test_a_channel_file_that_unpacks_too_large_is_refused(tmp_path, name, write):
    write(tmp_path / name)
    with refused_with_little_memory(f"{name}.*unpacked size.*limit"):
        Channels.load(Scenario(), tmp_path / name)


def model_file_with(folder, replaced_members):
    """A copy of a stored model file, in which these members have other contents."""
    path = folder / "m.zip"
    with zipfile.ZipFile(RUN / "best.zip") as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            archive.writestr(name, replaced_members.get(name, source.read(name)))
    return path


def test_a_model_file_that_unpacks_too_large_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("jcsmc_gym.limits.MODEL_BYTES", 10**6)
    path = model_file_with(tmp_path, {"policy.pth": bytes(2 * 10**6)})
    with pytest.raises(InputError, match="unpacked size"):
        agents.load(path)


class Trap:
    """An object that creates a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.fixture
def trap(tmp_path):
    return Trap(tmp_path / "ran")


def saved_by_torch(value):
    file = io.BytesIO()
    torch.save(value, file)
    return file.getvalue()


def test_the_trap_works_when_it_is_unpickled(trap):
    created_file = torch.load(io.BytesIO(saved_by_torch(trap)), weights_only=False)
    created_file.close()
    assert trap.path.exists()


def test_a_channel_file_runs_no_code(tmp_path, trap):
    np.savez(tmp_path / "h.npz", uplink=np.array([trap], object), cloud=np.ones(8))
    with pytest.raises(InputError, match="pickled"):
        Channels.load(Scenario(), tmp_path / "h.npz")
    assert not trap.path.exists()


def test_a_models_weights_run_no_code(tmp_path, trap):
    path = model_file_with(tmp_path, {"policy.pth": saved_by_torch(trap)})
    with pytest.raises(InputError, match=r"not a model file \(UnpicklingError"):
        agents.load(path)
    assert not trap.path.exists()


def test_a_models_other_members_run_no_code(tmp_path, trap):
    path = model_file_with(tmp_path, {"data": pickle.dumps(trap), "pytorch_variables.pth": saved_by_torch(trap)})
    agents.load(path)
    assert not trap.path.exists()


@pytest.fixture
def sign_of_running(tmp_path, monkeypatch):
    """The file that appears if mine.py, which is put into the current folder, is ever run."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("open('ran', 'w').close()")
    return tmp_path / "ran"


@pytest.mark.parametrize("name", ["mine.py:fn", "mine:fn"])
def test_a_name_in_a_config_runs_no_code(tmp_path, jcsmc, sign_of_running, name):
    (tmp_path / "config.yaml").write_text(f"eval_baselines: ['{name}']")
    message, _ = jcsmc("train", "config.yaml")
    assert "unknown baseline" in message
    assert not sign_of_running.exists()


@pytest.mark.parametrize("name", ["mine.py:fn", "mine:fn"])
def test_a_name_given_in_python_runs_no_code(sign_of_running, name):
    with pytest.raises(InputError, match="only the command line"):
        agents.evaluate([name])
    assert not sign_of_running.exists()
