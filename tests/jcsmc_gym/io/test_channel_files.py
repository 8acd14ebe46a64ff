"""Plain channel files and datasets: reading them, and replaying their slots."""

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
    """Write a .npz or a .mat, which is of version 7.3 if its name has "73"."""
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif "73" not in path.name:
        savemat(path, arrays, do_compression=True)
    else:  # as MATLAB's -v7.3 writes it: HDF5 after a 512-byte header, axes reversed, complex as a pair
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, values in arrays.items():
                file[name] = np.ascontiguousarray(values.T).view([("real", float), ("imag", float)])
    return path


def assert_same_links(read, expected):
    np.testing.assert_array_equal(read.uplink, expected.uplink)
    np.testing.assert_array_equal(read.cloud, expected.cloud)


@pytest.mark.parametrize("name", ["h.npz", "h.mat", "h73.mat"])
@pytest.mark.parametrize(
    ("n_users", "n_slots", "arrange_uplink", "arrange_cloud", "layout"),
    [
        pytest.param(3, 5, lambda h: h, lambda h: h, None, id="slots first"),
        pytest.param(3, 5, lambda h: h.T, lambda h: h.T, None, id="slots last"),
        pytest.param(3, 5, lambda h: h.transpose(1, 2, 0), lambda h: h.T[:, None], None, id="users first"),
        pytest.param(3, 3, lambda h: h.T, lambda h: h.T, "NKT", id="as many slots as users"),
        pytest.param(3, 1, lambda h: h[0].T, lambda h: h.T, None, id="one slot, antennas first"),
        pytest.param(3, 1, lambda h: h[0], lambda h: h[0], None, id="one slot, users first"),
        pytest.param(1, 1, lambda h: h[0].T, lambda h: h, None, id="one user and one slot"),
        pytest.param(1, 5, lambda h: h[:, 0].T, lambda h: h.T, None, id="one user"),
    ],
)
def test_the_shapes_that_people_have_are_read(tmp_path, name, n_users, n_slots, arrange_uplink, arrange_cloud, layout):
    scenario = Scenario(n_users=n_users)
    drawn = Channels.draw(scenario, n_slots)
    path = save(tmp_path / name, uplink=arrange_uplink(drawn.uplink), cloud=arrange_cloud(drawn.cloud))
    assert_same_links(Channels.load(scenario, path, layout=layout), drawn)


@pytest.mark.parametrize(("n_users", "n_slots"), [(8, 1), (8, 5), (3, 8)])
def test_an_ambiguous_shape_needs_the_layout(tmp_path, n_users, n_slots):
    scenario = Scenario(n_users=n_users)
    drawn = Channels.draw(scenario, n_slots)
    path = save(tmp_path / "h.mat", uplink=drawn.uplink.T, cloud=drawn.cloud.T)
    with pytest.raises(InputError, match=r"could be .* layout option"):
        Channels.load(scenario, path)
    assert_same_links(Channels.load(scenario, path, layout="nkt"), drawn)


@pytest.fixture
def drawn():
    return Channels.draw(Scenario(), 6)


@pytest.fixture
def noise_normalised_file(tmp_path, drawn):
    noise_amplitude = np.sqrt(1e-11)
    return save(tmp_path / "h.npz", uplink=drawn.uplink / noise_amplitude, cloud=drawn.cloud / noise_amplitude)


def test_noise_normalised_channels_draw_a_warning(noise_normalised_file):
    with pytest.warns(UserWarning, match="noise-normalised"):
        Channels.load(Scenario(), noise_normalised_file)


def test_noise_normalised_channels_are_rescaled_on_request(noise_normalised_file, drawn):
    with warnings.catch_warnings(action="error"):
        read = Channels.load(Scenario(), noise_normalised_file, noise_normalised=True)
    np.testing.assert_allclose(read.uplink, drawn.uplink)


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
    path = save(tmp_path / "h.mat", **arrays)
    with pytest.raises(InputError, match=f"h.mat.*{message}"):
        Channels.load(Scenario(), path)


@pytest.fixture
def channel_file(tmp_path, drawn):
    return save(tmp_path / "h.npz", uplink=drawn.uplink, cloud=drawn.cloud)


def test_an_env_replays_the_slots_in_order_across_episodes(channel_file, drawn):
    env = gym.make(IDS[0], channels=channel_file, max_episode_steps=4)
    env.reset(seed=0)
    for step in range(9):
        slot = step % len(drawn)
        np.testing.assert_array_equal(env.unwrapped.channels.cloud, drawn.cloud[slot])
        _, _, _, truncated, _ = env.step(env.action_space.sample())
        if truncated:
            env.reset()


def test_a_vector_env_spreads_its_envs_over_the_slots(drawn):
    envs = gym.make_vec(IDS[0], 3, channels=drawn)
    envs.reset()
    np.testing.assert_array_equal(envs.channels.cloud, drawn.cloud[::2])


def test_an_evaluation_replays_the_slots_in_order(channel_file, drawn):
    comparison = agents.evaluate(["optimum"], channels=channel_file, episode_slots=4, workers=1)
    solved = Dataset.generate(Scenario(), len(drawn), workers=1)  # it draws the same slots
    np.testing.assert_allclose(comparison.slots()["rate_mbps"], solved.rate_mbps, rtol=1e-6)


def test_a_trained_agents_env_replays_the_file(tmp_path, channel_file, drawn):
    with pytest.warns(UserWarning, match="with no split"):
        run = agents.train(tiny_training(channels=channel_file), tmp_path / "run", workers=1)
    env = agents.load(run).make_env()
    env.reset()
    np.testing.assert_array_equal(env.unwrapped.channels.cloud, drawn.cloud[0])


DATASETS = {
    "square arrays": ({"n_antennas": 3, "min_sensing_sinr_db": 10}, 3),
    "random geometry": ("mobile", 5),
    "one user and one slot": ({"n_users": 1}, 1),
}


@pytest.fixture(scope="module", params=DATASETS)
def dataset(request):
    scenario, n_slots = DATASETS[request.param]
    return Dataset.generate(scenario, n_slots, offloading="binary", seed=2**62 + 1, workers=1)


@pytest.fixture(params=["d.npz", "d.mat"])
def dataset_file(request, tmp_path, dataset):
    path = tmp_path / request.param
    dataset.save(path)
    return path


def assert_gives_the_rates_of(dataset, channels, decision):
    outcome = simulate(dataset.scenario, channels, decision)
    np.testing.assert_allclose(outcome.rate_mbps, dataset.rate_mbps, rtol=1e-12)


def test_a_dataset_read_back_says_how_it_was_made(dataset, dataset_file):
    read = Dataset.load(dataset_file)
    assert read.scenario == dataset.scenario
    assert read.seed == dataset.seed
    assert read.solver == "optimum"
    assert read.offloading == "binary"


def test_a_dataset_read_back_has_the_same_rates(dataset, dataset_file):
    np.testing.assert_array_equal(Dataset.load(dataset_file).rate_mbps, dataset.rate_mbps)


def test_the_channels_and_decisions_of_a_dataset_read_back_give_its_rates(dataset, dataset_file):
    read = Dataset.load(dataset_file)
    assert_gives_the_rates_of(dataset, read.channels, read.decision)


def test_a_dataset_can_be_read_as_a_channel_file(dataset, dataset_file):
    channels = Channels.load(dataset.scenario, dataset_file)
    assert_gives_the_rates_of(dataset, channels, Dataset.load(dataset_file).decision)


def test_a_file_saved_by_octave_gives_the_same_rates():
    """tests/data/README.md has the command that saved it."""
    stored = Dataset.load(DATA / "format-1" / "dataset.mat")
    channels = Channels.load(stored.scenario, DATA / "octave.mat")
    assert_gives_the_rates_of(stored, channels, stored.decision)


def test_a_file_with_another_suffix_is_refused(tmp_path):
    shutil.copy(DATA / "octave.mat", tmp_path / "h.txt")
    with pytest.raises(InputError, match=r"ends in \.npz or \.mat"):
        Channels.load(Scenario(), tmp_path / "h.txt")


def test_octaves_text_format_is_refused_with_a_way_to_save(tmp_path):
    (tmp_path / "text.mat").write_text("# Created by Octave")
    with pytest.raises(InputError, match="save -v7"):
        Channels.load(Scenario(), tmp_path / "text.mat")
