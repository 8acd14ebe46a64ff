"""The package leaves the caller's state alone, fits other libraries, and says why a set-up cannot work."""

import gc
import os
import pickle
import random
import signal
import sys
from functools import partial

import gymnasium as gym
import joblib
import matplotlib
import numpy as np
import pytest
from support import IDS, STRUCTURED, tiny_training
from threadpoolctl import threadpool_info

import agents
import baselines
from jcsmc_gym import InputError, Scenario

WATTS = {"bs_power_dbm": 1, "clutter_angles_deg": []}
# 1 dBm·N²·(the echo's gain at 50 m) over the noise is 1 + 18.06 − 90 + 80 dB.
WHY = r"the best sensing SINR is 9\.1 dB, and the threshold is 30 dB.*now 1 dBm, which is 0\.00126 W"


def global_state():
    import torch

    generators = [random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()]  # noqa: NPY002
    return {
        "generators": pickle.dumps(generators),
        "torch threads": torch.get_num_threads(),
        "BLAS threads": {library["filepath"]: library["num_threads"] for library in threadpool_info()},
        "gradients": torch.is_grad_enabled(),
        "NumPy errors": np.geterr(),
        "garbage collection": gc.isenabled(),
        "Ctrl-C": signal.getsignal(signal.SIGINT),
        "environment": dict(os.environ),
        "import paths": list(sys.path),
        "import hooks": list(sys.meta_path),
        "folder": os.getcwd(),  # noqa: PTH109
        "Matplotlib": dict(dict.items(matplotlib.rcParams)),  # its own `items` would choose a backend
    }


def public_calls(folder):
    """Make the public calls one by one, and yield the name of each when it has returned."""
    for algorithm in ("ppo", "td3"):
        run = agents.train(tiny_training(algorithm, total_steps=128), folder / algorithm, workers=1)
        yield f"train {algorithm}"
    agents.resume(run, total_steps=256, workers=1)
    yield "resume"
    agents.evaluate([run, f"{run}:untrained=true", "random"], n_slots=3).save(folder)
    yield "evaluate"
    agents.sweep("n_users", [3], ["random", agents.load(run)], folder, draws=2, workers=1)
    yield "sweep"
    baselines.Dataset.generate("paper", 2, "random", workers=1)
    yield "dataset"


def test_no_public_call_changes_a_global_generator_or_setting(tmp_path):
    import torch

    list(public_calls(tmp_path / "imports"))  # libraries may change settings when they are first imported
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        before = global_state()
        for name in public_calls(tmp_path / "checked"):
            assert global_state() == before, name
    finally:
        torch.set_num_threads(threads)


@pytest.fixture
def phy():
    import torch  # noqa: F401, I001
    import sionna.phy

    return sionna.phy


def draw_urban_micro():
    from jcsmc_gym.sionna import urban_micro

    return urban_micro(Scenario(), 2, np.random.default_rng(0)).uplink


def test_sionnas_own_seed_and_draws_go_on_as_they_would(phy):
    def later_draws(seed, with_ours_between):
        phy.config.seed = seed
        phy.utils.complex_normal([2])
        if with_ours_between:
            draw_urban_micro()
        draws = [*phy.utils.complex_normal([2]).tolist(), phy.config.np_rng.random()]
        assert phy.config.seed == seed
        return draws

    undisturbed = later_draws(seed=1, with_ours_between=False)
    assert later_draws(seed=1, with_ours_between=True) == undisturbed
    assert later_draws(seed=2, with_ours_between=True) != undisturbed


def test_our_channels_from_sionna_do_not_depend_on_its_seed(phy):
    phy.config.seed = 1
    first = draw_urban_micro()
    phy.config.seed = 2
    np.testing.assert_array_equal(draw_urban_micro(), first)


def second_rewards(envs, policy):
    """The rewards of the second step, whose action is the policy's, or zero without one."""
    action = np.zeros(envs.action_space.shape)
    observations, *_ = envs.step(action)
    if policy is not None:
        action, _ = policy.predict(observations)
    _, rewards, *_ = envs.step(action)
    return rewards


def test_envs_and_policies_work_after_joblib_has_made_their_arrays_read_only():
    mobile = gym.make_vec(IDS[2], 2, scenario="mobile")
    mobile.reset(seed=0)
    structured = gym.make_vec(IDS[2], 2, **STRUCTURED)
    structured.reset(seed=0)
    cases = [(mobile, baselines.make_policy("heuristic", mobile)), (structured, None)]

    def job(envs, policy):
        own = gym.make_vec(f"jcsmc_gym:{IDS[2]}", 2, scenario="mobile")  # so that the kernels' types are fixed already
        own.reset()
        second_rewards(own, None)
        return second_rewards(envs, policy)

    in_workers = joblib.Parallel(2, max_nbytes=0)(joblib.delayed(job)(envs, policy) for envs, policy in cases)
    here = [second_rewards(envs, policy) for envs, policy in cases]
    np.testing.assert_array_equal(in_workers, here)


with_each_env = pytest.mark.parametrize("make", [gym.make, partial(gym.make_vec, num_envs=2)], ids=["one", "vector"])


@with_each_env
def test_an_unknown_keyword_is_pythons_usual_error(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):  # TorchRL looks for this
        make(IDS[0], frameskip=1)


@with_each_env
@pytest.mark.parametrize(
    ("keywords", "hint"),
    [
        ({"n_users": 4}, "pass scenario={'n_users': 4}"),
        ({"arrival_mbps": 9}, "pass scenario={'queue': {'arrival_mbps': 9}}"),
        ({"bem": "subspace"}, "did you mean 'beam'"),
    ],
)
def test_a_misplaced_keyword_gets_a_hint(make, keywords, hint):
    with pytest.raises(InputError) as error:
        make(IDS[0], **keywords)
    assert hint in str(error.value)


def test_where_no_slot_is_feasible_an_env_says_why():
    with pytest.warns(UserWarning, match=WHY):
        gym.make(IDS[0], scenario=WATTS).reset(seed=0)


def test_where_no_slot_is_feasible_a_vector_env_says_why():
    with pytest.warns(UserWarning, match=WHY):
        gym.make_vec(IDS[3], 2, scenario=WATTS).reset(seed=[0, 1])


def test_where_no_slot_is_feasible_a_sweep_says_why(tmp_path):
    with pytest.warns(UserWarning, match=WHY):
        agents.sweep("n_users", [2, 3], ["heuristic"], tmp_path, WATTS, draws=2, workers=1)


@pytest.mark.filterwarnings("ignore:margin_db. all margins")
def test_where_no_slot_is_feasible_tuning_says_why():
    with pytest.warns(UserWarning, match=WHY):
        baselines.tune("heuristic", WATTS, n_slots=2, workers=1)


def test_where_no_slot_is_feasible_an_evaluation_says_why_in_its_caption_too():
    with pytest.warns(UserWarning, match=WHY) as warnings:
        comparison = agents.evaluate(["heuristic"], WATTS, n_slots=5)
    assert str(warnings[0].message) in comparison.caption


def test_where_clutter_and_not_the_power_leaves_no_slot_feasible_an_env_says_so():
    with pytest.warns(UserWarning, match=r"best sensing SINR is -\d"):
        gym.make(IDS[0], scenario={"n_antennas": 1, "min_sensing_sinr_db": 10}).reset(seed=0)


def test_where_no_slot_is_feasible_training_says_why(tmp_path):
    with pytest.warns(UserWarning, match=WHY):
        agents.train(tiny_training(scenario=WATTS, total_steps=128), tmp_path, workers=1)


def test_a_threshold_that_only_a_better_beam_than_the_aimed_one_meets_is_no_cause_to_warn():
    env = gym.make(IDS[0], scenario={"clutter_angles_deg": [-8, 10], "min_sensing_sinr_db": 36}).unwrapped
    env.reset(seed=0)
    aimed = np.concatenate([np.ones(8), np.zeros(8), np.ones(4)])
    assert baselines.solve("heuristic", env.scenario, env.channels).feasible
    *_, info = env.step(aimed)
    assert not info["sensing_ok"]
