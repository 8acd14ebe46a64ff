import shutil
import warnings

import gymnasium as gym
import h5py
import numpy as np
import pytest
from scipy.io import savemat
from support import DATA, IDS, tiny_training

import agents
from baselines import Dataset
from jcsmc_gym import Channels, InputError, Scenario, simulate


def save(path, **arrays):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif "73" not in path.name:
        savemat(path, arrays, do_compression=True)
    else:  # as MATLAB's -v7.3 writes it: HDF5 after a 512-byte header, axes reversed, complex as a pair
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, values in arrays.items():
                file[name] = np.ascontiguousarray(values.T).view([("real", float), ("imag", float)])
    return path


@pytest.mark.parametrize("name", ["h.npz", "h.mat", "h73.mat"])
@pytest.mark.parametrize(
    ("n_users", "n_slots", "uplink", "cloud"),
    [
        (3, 5, lambda h: h, lambda h: h),
        (3, 5, lambda h: h.T, lambda h: h.T),
        (3, 5, lambda h: h.transpose(1, 2, 0), lambda h: h.T[:, None]),
        (3, 3, lambda h: h.T, lambda h: h.T),
        (3, 1, lambda h: h[0].T, lambda h: h.T),
        (3, 1, lambda h: h[0], lambda h: h[0]),
        (1, 1, lambda h: h[0].T, lambda h: h),
        (1, 5, lambda h: h[:, 0].T, lambda h: h.T),
    ],
)
def test_the_shapes_that_people_have_are_read(tmp_path, name, n_users, n_slots, uplink, cloud):
    scenario = Scenario(n_users=n_users)
    drawn = Channels.draw(scenario, n_slots)
    path = save(tmp_path / name, uplink=uplink(drawn.uplink), cloud=cloud(drawn.cloud))
    read = Channels.load(scenario, path, layout="NKT" if n_slots == n_users == 3 else None)
    np.testing.assert_array_equal(read.uplink, drawn.uplink)
    np.testing.assert_array_equal(read.cloud, drawn.cloud)


@pytest.mark.parametrize(("n_users", "n_slots"), [(8, 1), (8, 5), (3, 8)])
def test_an_ambiguous_shape_needs_the_layout(tmp_path, n_users, n_slots):
    scenario = Scenario(n_users=n_users)
    drawn = Channels.draw(scenario, n_slots)
    path = save(tmp_path / "h.mat", uplink=drawn.uplink.T, cloud=drawn.cloud.T)
    with pytest.raises(InputError, match=r"could be .* layout option"):
        Channels.load(scenario, path)
    read = Channels.load(scenario, path, layout="nkt")
    np.testing.assert_array_equal(read.uplink, drawn.uplink)
    np.testing.assert_array_equal(read.cloud, drawn.cloud)


def test_noise_normalised_channels_warn_or_are_rescaled(tmp_path):
    drawn = Channels.draw(Scenario(), 4)
    path = save(tmp_path / "h.npz", uplink=drawn.uplink / np.sqrt(1e-11), cloud=drawn.cloud / np.sqrt(1e-11))
    with pytest.warns(UserWarning, match="noise-normalised"):
        Channels.load(Scenario(), path)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(Channels.load(Scenario(), path, noise_normalised=True).uplink, drawn.uplink)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"H": np.ones((8, 3)), "cloud": np.ones(8)}, "named uplink; the file has: H, cloud"),
        ({"uplink": np.ones((8, 4)), "cloud": np.ones(8)}, r"\(8, 4\) does not fit 3 users"),
        ({"uplink": np.ones((5, 3, 8)), "cloud": np.ones((4, 8))}, "cloud: expected 8 values for each of 5"),
        ({"uplink": np.full((8, 3), np.nan), "cloud": np.ones(8)}, "uplink.*NaN"),
        ({"uplink": np.array("text"), "cloud": np.ones(8)}, "uplink: expected an array of numbers"),
    ],
)
def test_wrong_contents_are_named(tmp_path, arrays, message):
    with pytest.raises(InputError, match=f"h.mat.*{message}"):
        Channels.load(Scenario(), save(tmp_path / "h.mat", **arrays))


def test_envs_evaluation_and_training_replay_the_slots_in_order(tmp_path):
    drawn = Channels.draw(Scenario(), 6)
    path = save(tmp_path / "h.npz", uplink=drawn.uplink, cloud=drawn.cloud)
    env = gym.make(IDS[0], channels=path, max_episode_steps=4)
    env.reset(seed=0)
    for slot in range(9):
        np.testing.assert_array_equal(env.unwrapped.channels.cloud, drawn.cloud[slot % 6])
        if env.step(env.action_space.sample())[3]:
            env.reset()
    envs = gym.make_vec(IDS[0], 3, channels=drawn)
    envs.reset()
    np.testing.assert_array_equal(envs.channels.cloud, drawn.cloud[::2])
    rates = agents.evaluate(["optimum"], channels=path, episode_slots=4, workers=1).slots()["rate_mbps"]
    np.testing.assert_allclose(rates, Dataset.generate(Scenario(), 6, workers=1).rate_mbps, rtol=1e-6)
    env = agents.load(agents.train(tiny_training(channels=path), tmp_path / "run", workers=1)).make_env()
    env.reset()
    np.testing.assert_array_equal(env.unwrapped.channels.cloud, drawn.cloud[0])


@pytest.mark.parametrize("name", ["d.npz", "d.mat"])
@pytest.mark.parametrize(
    ("fields", "n_slots"), [({"n_antennas": 3, "min_sensing_sinr_db": 10}, 3), ("mobile", 5), ({"n_users": 1}, 1)]
)
def test_a_dataset_read_back_gives_the_same_rates(tmp_path, name, fields, n_slots):
    made = Dataset.generate(fields, n_slots, offloading="binary", seed=2**62 + 1, workers=1)
    made.save(tmp_path / name)
    read = Dataset.load(tmp_path / name)
    assert (read.scenario, read.seed, read.solver, read.offloading) == (made.scenario, made.seed, "optimum", "binary")
    np.testing.assert_array_equal(read.rate_mbps, made.rate_mbps)
    for channels in (read.channels, Channels.load(read.scenario, tmp_path / name)):
        np.testing.assert_allclose(
            simulate(read.scenario, channels, read.decision).rate_mbps, made.rate_mbps, rtol=1e-12
        )


def test_a_file_saved_by_octave_gives_the_same_rates(tmp_path):
    """tests/data/README.md has the command that saved it."""
    made = Dataset.load(DATA / "format-1" / "dataset.mat")
    channels = Channels.load(made.scenario, DATA / "octave.mat")
    np.testing.assert_allclose(simulate(made.scenario, channels, made.decision).rate_mbps, made.rate_mbps, rtol=1e-12)
    shutil.copy(DATA / "octave.mat", tmp_path / "h.txt")
    with pytest.raises(InputError, match=r"ends in \.npz or \.mat"):
        Channels.load(made.scenario, tmp_path / "h.txt")
    (tmp_path / "text.mat").write_text("# Created by Octave")
    with pytest.raises(InputError, match="save -v7"):
        Channels.load(made.scenario, tmp_path / "text.mat")
