"""A scheduler that steps an env makes the decisions that it makes in an evaluation, and `encode` takes a `Schedule`."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
from own_extensions import Halved
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from support import ROOT

import agents
import baselines
from baselines.schedulers.registry import SCHEDULERS, Scheduler
from jcsmc_gym import Decision, Extension, InputError, JCSMCEnv, Scenario, Schedule

ID = "jcsmc_gym:JCSMC-Tasks-v0"


class Knob(Extension):
    action_size = 1

    def update(self, info, action):
        info["knob"] = action[:, 0]

    def default_action(self, channels):
        return np.full((len(channels), 1), 0.25)


def on_time_mbit(env, policy, n_slots=60):
    observation, _ = env.reset(seed=3)
    totals = []
    for _ in range(n_slots):
        observation, *_, info = env.step(policy.predict(observation)[0])
        totals.append(info["on_time_mbit"])
    return np.sum(totals, axis=0)


def check_decisions(name, env):
    """In each slot of an episode, the action stands for what the evaluation's scheduler plans."""
    policy = baselines.make_policy(name, env)
    scheduler = Scheduler(name, env.scenario, {})
    observation, _ = env.reset(seed=1)
    sum_mbps = 0
    for _ in range(40):
        action, _ = policy.predict(observation)
        assert env.action_space.contains(action)
        planned = scheduler.decide(env._engine.now.estimate)
        decoded = env.decode(action)
        assert decoded.choice.tolist() == planned.choice[0].tolist()
        np.testing.assert_allclose(decoded.rate_mbps, planned.rate_mbps[0], rtol=1e-3, atol=1e-3)
        np.testing.assert_allclose(decoded.beam, planned.beam[0], atol=1e-5)
        sum_mbps += decoded.rate_mbps.sum()
        observation, *_ = env.step(action)
    assert sum_mbps > 0


@pytest.mark.parametrize("name", [*SCHEDULERS, "heuristic"])
def test_every_scheduler_decides_as_in_an_evaluation(name):
    check_decisions(name, gym.make(ID).unwrapped)


@pytest.mark.parametrize(
    ("fields", "keywords"),
    [
        ({"csi_error_variance": 0.01}, {}),
        ({"csi_error_variance": 0.01}, {"beam": "antenna"}),
        ({"access": "tdma"}, {}),
        ({"access": "fdma"}, {"beam": "subspace"}),
        ({"sic_residual": 0.1}, {}),
        ({"access": "sdma"}, {}),
        ({}, {"extensions": [Halved(), Knob()]}),
    ],
)
def test_it_does_so_in_any_system(fields, keywords):
    check_decisions("priced", gym.make(ID, scenario=Scenario.load("deadlines", **fields), **keywords).unwrapped)


def test_stepped_through_an_evaluations_episode_it_has_that_rate():
    env = JCSMCEnv("deadlines", tasks=True)
    policy = baselines.make_policy("priced", env)

    def stepped(scenario, channels):
        observation, _ = env.reset(options={"channels": channels})
        return env.decode(policy.predict(observation)[0])

    table = agents.evaluate({"stepped": stepped, "own": "priced"}, "deadlines", n_slots=100, workers=1).table()
    assert table["rate_mbps"]["stepped"] == pytest.approx(table["rate_mbps"]["own"], rel=1e-6)


def test_an_extension_gets_its_default_action():
    env = gym.make(ID, extensions=[Knob()])
    observation, _ = env.reset(seed=0)
    assert env.step(baselines.make_policy("edf", env).predict(observation)[0])[4]["knob"] == 0.25


@pytest.mark.parametrize("n_envs", [1, 3])
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_each_env_of_a_vector_env_gets_the_actions_of_a_single_one(mode, n_envs):
    single = gym.make(ID)
    vector = gym.make_vec(ID, n_envs, vectorization_mode=mode)
    policy = baselines.make_policy("priced", vector)
    observations, _ = vector.reset(seed=list(range(3, 3 + n_envs)))
    first_mbit = 0
    for _ in range(60):
        observations, *_, info = vector.step(policy.predict(observations)[0])
        first_mbit += info["on_time_mbit"][0]
    np.testing.assert_allclose(first_mbit, on_time_mbit(single, baselines.make_policy("priced", single)), rtol=1e-6)


def test_normalised_observations_do_not_change_its_actions():
    env = VecNormalize(DummyVecEnv([lambda: gym.make(ID)]))
    with pytest.warns(UserWarning, match="VecNormalize"):
        policy = baselines.make_policy("priced", env)
    observations = env.reset()
    plain = baselines.make_policy("priced", env.venv)
    np.testing.assert_array_equal(policy.predict(observations)[0], plain.predict(env.get_original_obs())[0])


def test_under_a_wrapper_it_takes_only_its_own_envs_observations():
    scenario = Scenario.load("deadlines", n_users=1, fading_speed_mps=0)  # in which slots without a task look alike
    plain = gym.make(ID, scenario=scenario)
    own, other = (gym.wrappers.NormalizeObservation(gym.make(ID, scenario=scenario)) for _ in range(2))
    with pytest.warns(UserWarning, match="this very env"):
        policy = baselines.make_policy("priced", own)
    expected_mbit = on_time_mbit(plain, baselines.make_policy("priced", plain))
    assert on_time_mbit(own, policy) == expected_mbit > 0
    with pytest.raises(InputError, match="latest observation"):
        on_time_mbit(other, policy)


@pytest.mark.filterwarnings("ignore:.*this very env")
def test_stacked_observations_of_one_env_get_one_action():
    env = gym.wrappers.FrameStackObservation(gym.make(ID), 2)
    plain = gym.make(ID)
    expected_mbit = on_time_mbit(plain, baselines.make_policy("edf", plain))
    np.testing.assert_array_equal(on_time_mbit(env, baselines.make_policy("edf", env)), expected_mbit)


@pytest.mark.filterwarnings("ignore:.*this very env")
def test_it_follows_a_reset_of_only_some_envs():
    envs = gym.make_vec(ID, 2, vectorization_mode="sync", wrappers=[gym.wrappers.NormalizeObservation])
    policy = baselines.make_policy("edf", envs)
    policy.predict(envs.reset(seed=0)[0])
    observations, _ = envs.reset(options={"reset_mask": np.array([False, True])})
    assert policy.predict(observations)[0] in envs.action_space


@pytest.mark.parametrize("fields", [{"access": "sdma"}, {"sic_residual": 0.1}])
def test_it_warns_where_the_action_cannot_hold_its_beamformer(fields):
    env = gym.make(ID, scenario=Scenario.load("deadlines", **fields), beam="subspace")
    with pytest.warns(UserWarning, match="differ from those of an evaluation"):
        baselines.make_policy("priced", env)


def test_a_scheduler_is_refused_without_tasks():
    with pytest.raises(InputError, match="priced: it schedules tasks"):
        baselines.make_policy("priced", gym.make("jcsmc_gym:JCSMC-Partial-v0"))


def test_an_earlier_observation_is_refused():
    env = gym.make(ID)
    policy = baselines.make_policy("priced", env)
    observation, _ = env.reset(seed=0)
    env.step(policy.predict(observation)[0])
    with pytest.raises(InputError, match="latest observation"):
        policy.predict(observation)


def test_an_env_that_has_not_been_reset_is_refused():
    env = gym.make(ID)
    with pytest.raises(InputError, match="call reset"):
        baselines.make_policy("edf", env).predict(np.zeros(env.observation_space.shape))


def test_an_evaluation_runs_it_as_its_baseline():
    made = baselines.make_policy("all-bs", gym.make(ID), speed=2)
    table = agents.evaluate({"made": made, "named": "all-bs:speed=2"}, "deadlines", n_slots=200, workers=1).table()
    assert table["rate_mbps"]["made"] == table["rate_mbps"]["named"]


@pytest.mark.parametrize(("name", "message"), [("greedy", "not for tasks"), ("wmmse", "indivisible")])
def test_a_baseline_that_cannot_schedule_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        baselines.make_policy(name, gym.make(ID))


@pytest.fixture
def busy_env():
    """Every user has a task that has not started."""
    env = JCSMCEnv(Scenario.load("deadlines", **{"tasks.arrival_probability": 1}), tasks=True)
    env.reset(seed=0)
    env.step(env.encode(Schedule(Schedule.WAIT)))
    return env


def test_a_rate_that_the_limits_allow_is_kept(busy_env):
    channels = busy_env.estimate
    wanted_mbps = np.zeros(busy_env.scenario.n_users)
    wanted_mbps[0] = (
        0.5 * channels.unfinished_mbit[0] / (channels.task_slots_left[0, 0] * busy_env.scenario.slot_ms / 1e3)
    )
    decoded = busy_env.decode(busy_env.encode(Schedule(Schedule.BS, wanted_mbps)))
    np.testing.assert_allclose(decoded.rate_mbps, wanted_mbps, rtol=1e-6)
    assert set(decoded.choice[1:]) == {Schedule.WAIT}


def test_a_decoded_action_is_encoded_with_its_beam_entries(busy_env):
    action = busy_env.encode(Schedule(Schedule.LOCAL, beam_entries=[0.5, -0.25]))
    assert busy_env.encode(busy_env.decode(action))[:2].tolist() == [0.5, -0.25]


@pytest.mark.parametrize(
    ("decision", "message"),
    [
        (Decision(np.zeros(8), np.zeros(6)), "expected a Schedule"),
        (Schedule(7), "choice"),
        (Schedule([0, 1]), "shape"),
        (Schedule(0, beam=np.zeros(8)), "matched beamformer"),
        (Schedule(0, beam=np.zeros(8), beam_entries=[0, 0]), "matched beamformer"),
    ],
)
def test_what_no_action_stands_for_is_refused(busy_env, decision, message):
    with pytest.raises(InputError, match=message):
        busy_env.encode(decision)


def test_a_network_that_imitates_priced_passes_all_bs():
    main = runpy.run_path(str(ROOT / "examples" / "imitation.py"))["main"]
    comparison = main(n_steps=200, n_updates=600, n_slots=3000)
    assert comparison.difference("imitation", "all-bs")["rate_mbps_low"] > 0
