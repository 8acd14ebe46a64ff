"""The package leaves the caller's state alone, fits other libraries, and says why a set-up cannot work."""

import gc
import os
import pickle
import random
import signal
import sys

import gymnasium as gym
import joblib
import matplotlib
import numpy as np
import pytest
from support import IDS, STRUCTURED, tiny_training
from threadpoolctl import threadpool_info

import agents
import baselines
from jcsmc_gym import InputError

WATTS = {"bs_power_dbm": 1, "clutter_angles_deg": []}
# 1 dBm·N²·(the echo's gain at 50 m) over the noise is 1 + 18.06 − 90 + 80 dB.
WHY = r"the best sensing SINR is 9\.1 dB, and the threshold is 30 dB.*now 1 dBm, which is 0\.00126 W"


def global_state():
    import torch

    generators = random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()  # noqa: NPY002
    threads = torch.get_num_threads(), {each["filepath"]: each["num_threads"] for each in threadpool_info()}
    settings = torch.is_grad_enabled(), np.geterr(), gc.isenabled(), signal.getsignal(signal.SIGINT)
    process = dict(os.environ), list(sys.path), list(sys.meta_path), os.getcwd()  # noqa: PTH109
    return pickle.dumps(generators), threads, settings, process, dict(dict.items(matplotlib.rcParams))


def test_no_public_call_changes_a_global_generator_or_setting(tmp_path):
    import torch

    def calls(folder):
        for algorithm in ("ppo", "td3"):
            run = agents.train(tiny_training(algorithm, total_steps=128), folder / algorithm, workers=1)
            yield
        yield agents.resume(run, total_steps=256, workers=1)
        yield agents.evaluate([run, f"{run}:untrained=true", "random"], n_slots=3).save(folder)
        yield agents.sweep("n_users", [3], ["random", agents.load(run)], folder, draws=2, workers=1)
        yield baselines.Dataset.generate("paper", 2, "random", workers=1)

    list(calls(tmp_path / "imports"))
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        before = global_state()
        for _ in calls(tmp_path / "checked"):
            assert global_state() == before
    finally:
        torch.set_num_threads(threads)


def test_sionnas_own_seed_and_draws_go_on_as_they_would():
    import torch  # noqa: F401, I001
    import sionna.phy

    from jcsmc_gym import Scenario
    from jcsmc_gym.sionna import urban_micro

    draws, channels = [], []
    for seed, between in ((1, False), (1, True), (2, True)):
        sionna.phy.config.seed = seed
        sionna.phy.utils.complex_normal([2])
        if between:
            channels.append(urban_micro(Scenario(), 2, np.random.default_rng(0)).uplink)
        draws.append([*sionna.phy.utils.complex_normal([2]).tolist(), sionna.phy.config.np_rng.random()])
        assert sionna.phy.config.seed == seed
    assert draws[0] == draws[1] != draws[2]
    np.testing.assert_array_equal(*channels)


def stepped(envs, policy):
    observations = envs.step(np.zeros(envs.action_space.shape))[0]
    return envs.step(policy.predict(observations)[0] if policy else np.zeros(envs.action_space.shape))[1]


def test_envs_and_policies_work_after_joblib_has_made_their_arrays_read_only():
    pairs = []
    for keywords in ({"scenario": "mobile"}, STRUCTURED):
        envs = gym.make_vec(IDS[2], 2, **keywords)
        envs.reset(seed=0)
        pairs.append((envs, None if keywords is STRUCTURED else baselines.make_policy("heuristic", envs)))

    def job(*pair):
        own = gym.make_vec(f"jcsmc_gym:{IDS[2]}", 2, scenario="mobile")  # so that the kernels' types are fixed already
        own.reset()
        stepped(own, None)
        return stepped(*pair)

    there = joblib.Parallel(2, max_nbytes=0)(joblib.delayed(job)(*pair) for pair in pairs)
    np.testing.assert_array_equal(there, [stepped(*pair) for pair in pairs])


@pytest.mark.parametrize("make", [gym.make, lambda *name, **keywords: gym.make_vec(*name, 2, **keywords)])
def test_an_unknown_keyword_is_pythons_usual_error_and_leads_on(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):  # TorchRL looks for this
        make(IDS[0], frameskip=1)
    for keywords, hint in (
        ({"n_users": 4}, "pass scenario={'n_users': 4}"),
        ({"arrival_mbps": 9}, "pass scenario={'queue': {'arrival_mbps': 9}}"),
        ({"bem": "subspace"}, "did you mean 'beam'"),
    ):
        with pytest.raises(InputError) as error:
            make(IDS[0], **keywords)
        assert hint in str(error.value)


def test_where_no_slot_is_feasible_envs_and_evaluations_say_why(tmp_path):
    for work in (
        lambda: gym.make(IDS[0], scenario=WATTS).reset(seed=0),
        lambda: gym.make_vec(IDS[3], 2, scenario=WATTS).reset(seed=[0, 1]),
        lambda: agents.sweep("n_users", [2, 3], ["heuristic"], tmp_path, WATTS, draws=2, workers=1),
        lambda: baselines.tune("heuristic", WATTS, n_slots=2, workers=1),
    ):
        with pytest.warns(UserWarning, match=WHY):
            work()
    with pytest.warns(UserWarning, match=WHY) as said:
        comparison = agents.evaluate(["heuristic"], WATTS, n_slots=5)
    assert str(said[0].message) in comparison.caption
    with pytest.warns(UserWarning, match=r"best sensing SINR is -\d"):  # clutter is the limit, and not the power
        gym.make(IDS[0], scenario={"n_antennas": 1, "min_sensing_sinr_db": 10}).reset(seed=0)


def test_where_no_slot_is_feasible_training_says_why(tmp_path):
    with pytest.warns(UserWarning, match=WHY):
        agents.train(tiny_training(scenario=WATTS, total_steps=128), tmp_path, workers=1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_threshold_that_only_a_better_beam_than_the_aimed_one_meets_is_no_cause_to_warn():
    env = gym.make(IDS[0], scenario={"clutter_angles_deg": [-8, 10], "min_sensing_sinr_db": 36}).unwrapped
    env.reset(seed=0)
    aimed = np.concatenate([np.ones(8), np.zeros(8), np.ones(4)])
    assert baselines.solve("heuristic", env.scenario, env.channels).feasible
    assert not env.step(aimed)[4]["sensing_ok"]
