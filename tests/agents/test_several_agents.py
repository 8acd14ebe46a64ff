"""Training and evaluating the policies of several agents."""

from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from own_extensions import Halved, Tilt
from pettingzoo.utils import BaseParallelWrapper
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import agents
import baselines
from agents.benchmarking.steps import steps_of
from agents.storage.saved_agents import policy_groups
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.multi_agent import parallel_env

SMALL = {"n_slots": 400, "workers": 1}
USERS = [f"user_{k}" for k in range(6)]
BS = np.array([1, -1, -1, -1, -1, 0.1])
LOCAL = np.array([-1, -1, 1, -1, -1, 0.1])


class Fixed:
    def __init__(self, action):
        self.action = np.asarray(action)

    def predict(self, observation):
        return np.broadcast_to(self.action, observation.shape[:-1] + self.action.shape)


class Central:
    """The single agent that does what these users would, written with the offsets of the manual."""

    def __init__(self, policies, beam=(0, 0)):
        self.policies = policies
        self.beam = beam

    def predict(self, observation):
        parts = [np.broadcast_to(self.beam, (*observation.shape[:-1], 2))]
        for k, predict in enumerate(self.policies):
            own = np.concatenate([observation[..., :10], observation[..., 10 + 40 * k : 50 + 40 * k]], axis=-1)
            parts.append(predict(own))
        return np.concatenate(parts, axis=-1)


def assert_same_rows(policies, scenario="deadlines", **keywords):
    table = agents.evaluate(policies, scenario, **SMALL, **keywords).table()
    first, *others = table[["rate_mbps", "latency_ms", "episode_return"]].to_numpy()
    assert first[0] > 0
    for other in others:
        assert other == pytest.approx(first, rel=1e-5)


def mean_action(model, normalise=np.asarray):
    return lambda observation: model.predict(normalise(observation), deterministic=True)[0]


def trained(envs):
    return PPO("MlpPolicy", envs, n_steps=16, batch_size=64, n_epochs=1, seed=0).learn(400)


@pytest.fixture(scope="module")
def model():
    return trained(agents.UsersVecEnv(2))


@pytest.mark.parametrize("team_reward", [False, True])
def test_each_row_is_a_user_of_the_single_agents_vec_env(team_reward):
    rows = agents.UsersVecEnv(3, team_reward=team_reward, max_episode_steps=30)
    envs = agents.JCSMCVecEnv(3, "deadlines", tasks=True, max_episode_steps=30)
    rng = np.random.default_rng(0)
    rows.seed(1)
    envs.seed(1)
    rows.reset()
    envs.reset()
    returns = np.zeros(18)
    for slot in range(1, 61):
        actions = rng.uniform(-1, 1, (18, 6))
        observations, rewards, dones, infos = rows.step(actions)
        whole, env_rewards, _, env_infos = envs.step(np.hstack([np.zeros((3, 2)), actions.reshape(3, 36)]))
        returns += rewards

        np.testing.assert_array_equal(observations[7], np.append(whole[1, :10], whole[1, 50:90]))
        if team_reward:
            assert rewards == pytest.approx(env_rewards.repeat(6))
        else:
            assert rewards == pytest.approx(np.concatenate([info["on_time_mbit"] for info in env_infos]) / 0.27)
        assert dones.tolist() == [slot % 30 == 0] * 18
        if dones[0]:
            last = env_infos[1]["terminal_observation"]
            np.testing.assert_array_equal(infos[7]["terminal_observation"], np.append(last[:10], last[50:90]))
            assert [info["episode"]["r"] for info in infos] == pytest.approx(returns)
            assert infos[7]["TimeLimit.truncated"]
            returns[:] = 0
    np.testing.assert_array_equal(rows.get_attr("channels", 7)[0].uplink, envs.channels.uplink[1])


@pytest.mark.parametrize("scenario", ["deadlines", "deadlines-crowded", Scenario.load("deadlines", n_users=1)])
def test_one_model_serves_any_number_of_users(model, scenario):
    n_users = Scenario.load(scenario).n_users
    assert_same_rows({"plain": Central([mean_action(model)] * n_users), "model": model}, scenario)


def test_a_saved_model_is_run_for_the_users_of_its_pair(model, tmp_path):
    model.save(tmp_path / "model")
    env = parallel_env()
    assert_same_rows(
        {"model": model, "file": (tmp_path / "model.zip", env), "loaded": (PPO.load(tmp_path / "model"), env)}
    )


def test_each_agent_may_have_its_own_policy(model):
    policies = [Fixed(BS), Fixed(LOCAL), model, Fixed(LOCAL), Fixed(BS), Fixed(BS)]
    plain = [mean_action(policy) if policy is model else policy.predict for policy in policies]
    team = dict(zip(USERS, policies, strict=True)) | {"base_station": Fixed([0.5, -1])}
    assert_same_rows({"plain": Central(plain, beam=(0.5, -1)), "team": (team, parallel_env(base_station=True))})


def test_a_function_of_the_observation_is_a_users_policy():
    def local(observation):
        return LOCAL

    env = parallel_env()
    assert_same_rows({"object": (Fixed(LOCAL), env), "all": (local, env), "each": (dict.fromkeys(USERS, local), env)})


def test_an_object_with_a_memory_is_copied_for_each_user_and_episode():
    class Alternating:
        n_calls = 0

        def predict(self, observation):
            self.n_calls += 1
            return (BS, LOCAL)[self.n_calls % 2]

    class AlternatingTogether(Alternating):
        def predict(self, observation):
            return np.append([0, 0], np.tile(super().predict(observation), 6))

    assert_same_rows({"plain": AlternatingTogether(), "users": (Alternating(), parallel_env())})


def test_dqn_learns_on_the_discrete_action_with_the_callback(tmp_path):
    envs = agents.UsersVecEnv(2, discrete=True)
    dqn = DQN("MlpPolicy", envs, learning_starts=50, buffer_size=1000, tensorboard_log=tmp_path, seed=0)
    callback = agents.TensorBoardCallback(["edf"], eval_slots=200, eval_every_steps=1000, progress=False)
    dqn.learn(240, callback)
    assert list(callback.scores) == [0, 240]
    local = np.array([-1, -1, 1, -1, -1, 0.25])  # at the speed 2
    assert_same_rows({"box": (Fixed(local), parallel_env()), "discrete": (Fixed(13), parallel_env(discrete=True))})


def test_vec_normalize_is_applied_and_its_lack_is_noticed(tmp_path):
    envs = VecNormalize(agents.UsersVecEnv(2))
    model = trained(envs)
    plain = Central([mean_action(model, envs.normalize_obs)] * 6)
    assert_same_rows({"plain": plain, "model": model, "pair": (model, parallel_env())})
    model.save(tmp_path / "model")
    with pytest.warns(UserWarning, match="normalised observations"):
        agents.evaluate([(tmp_path / "model.zip", parallel_env())], **SMALL)


def test_in_a_mixed_team_only_the_model_is_normalised():
    def by_battery(observation):
        is_full = observation[..., env.observation_parts["user_battery"]] > 0.5
        return np.where(is_full, LOCAL, BS)

    env = parallel_env()
    envs = VecNormalize(agents.UsersVecEnv(2))
    model = trained(envs)
    plain = Central([mean_action(model, envs.normalize_obs)] * 3 + [by_battery] * 3)
    team = dict(zip(USERS, [model] * 3 + [by_battery] * 3, strict=True))
    assert_same_rows({"plain": plain, "team": (team, env)})


def test_a_member_that_was_trained_under_another_wrapper_is_refused():
    model = PPO("MlpPolicy", VecFrameStack(agents.UsersVecEnv(), 1))
    with pytest.raises(InputError, match="cannot be run under VecFrameStack"):
        agents.evaluate([(dict.fromkeys(USERS, model), parallel_env())])


def test_a_member_that_normalises_for_itself_is_not_normalised_again():
    envs = VecNormalize(agents.UsersVecEnv(2))
    normalised = mean_action(trained(envs), envs.normalize_obs)
    member = SimpleNamespace(env=envs, predict=normalised)
    env = parallel_env()
    team = dict.fromkeys(USERS, member)
    assert_same_rows({"plain": Central([normalised] * 6), "each": (team, env), "all": (member, env)})


class BaseStationAlone(gym.Env):
    """The base station's side of an env whose users all choose it."""

    def __init__(self):
        self.team = parallel_env(base_station=True)
        self.observation_space = self.team.observation_space("base_station")
        self.action_space = self.team.action_space("base_station")

    def reset(self, *, seed=None, options=None):
        return self.team.reset(seed)[0]["base_station"], {}

    def step(self, action):
        results = self.team.step(dict.fromkeys(USERS, BS) | {"base_station": action})
        return tuple(by_agent["base_station"] for by_agent in results)


def test_a_model_that_learnt_in_an_env_of_the_users_own_keeps_its_normaliser(tmp_path):
    envs = VecNormalize(DummyVecEnv([BaseStationAlone] * 4))
    model = trained(envs)
    model.policy.action_net.weight.data *= 100  # so that its observation matters
    users = dict.fromkeys(USERS, Fixed([-1, 1, -1, -1, -1, 0.1]))

    def with_base_station(policy):
        return users | {"base_station": policy}, parallel_env(base_station=True)

    plain = mean_action(model, envs.normalize_obs)
    assert_same_rows({"plain": with_base_station(plain), "model": with_base_station(model)})
    model.save(tmp_path / "model")
    with pytest.warns(UserWarning, match="normalised observations"):
        agents.evaluate([with_base_station(PPO.load(tmp_path / "model"))], **SMALL)


def test_a_models_method_predict_stands_for_the_model(model):
    assert_same_rows({"model": model, "methods": (dict.fromkeys(USERS, model.predict), parallel_env())})


def test_a_saved_model_counts_a_step_for_each_slot(model, tmp_path):
    model.save(tmp_path / "model")
    envs = agents.UsersVecEnv()
    for policy in (model, (PPO.load(tmp_path / "model"), envs), (tmp_path / "model.zip", envs)):
        (group,) = policy_groups({"PPO": policy})
        assert steps_of(group.members[0]) == model.num_timesteps / len(USERS)


def test_users_run_under_an_extension_and_in_a_sweep(model, tmp_path):
    assert_same_rows({"model": model, "plain": Central([mean_action(model)] * 6)}, extensions=[Halved()])
    keywords = {"draws": 3, "workers": 1, "scenario": "deadlines"}
    table = agents.sweep("n_users", [2, 4], {"model": model}, tmp_path / "users", **keywords)
    plain = agents.sweep("n_users", [4], {"plain": Central([mean_action(model)] * 4)}, tmp_path / "plain", **keywords)
    assert table[table["x"] == 4]["mean"].tolist() == pytest.approx(plain["mean"].tolist(), rel=1e-5)


@pytest.mark.parametrize(
    ("pair", "scenario", "message"),
    [
        (lambda _: ([Fixed(BS)] * 6, parallel_env()), None, "pass a mapping"),
        (lambda _: ({"user_0": Fixed(BS)}, parallel_env()), None, "a policy for each of user_0, user_1"),
        (lambda _: (dict.fromkeys(USERS, "edf"), parallel_env()), None, "a predict method"),
        (lambda _: (dict.fromkeys(USERS, Fixed(BS)), parallel_env()), "deadlines-crowded", "another number"),
        (lambda _: ("tasks-users", VecNormalize(agents.UsersVecEnv())), None, "trained without VecNormalize"),
        (lambda _: ("tasks-agent", VecNormalize(agents.UsersVecEnv())), None, "trained without VecNormalize"),
        (lambda _: (torch.nn.Linear(50, 6), parallel_env()), None, "needs a method predict"),
        (lambda _: dict.fromkeys(USERS, Fixed(BS)), None, "needs their env"),
        (lambda _: (Fixed(BS), parallel_env(base_station=True)), None, "base_station is an agent too"),
        (lambda _: (Fixed(BS), parallel_env(discrete=True)), None, "expected shape"),
        (lambda _: (Fixed(BS), BaseParallelWrapper(parallel_env())), None, "not under BaseParallelWrapper"),
        (lambda _: (Fixed(BS), VecFrameStack(agents.UsersVecEnv(), 2)), None, "cannot be run under VecFrameStack"),
        (lambda model: (dict.fromkeys(USERS, model), parallel_env(discrete=True)), None, "Discrete"),
    ],
)
def test_policies_that_do_not_fit_their_agents_are_refused(model, pair, scenario, message):
    with pytest.raises(InputError, match=message):
        agents.evaluate({"mine": pair(model)}, scenario, **SMALL)


@pytest.mark.parametrize("option", ["discrete", "base_station"])
def test_a_pair_with_other_agents_than_the_policys_own_is_refused(option):
    with pytest.raises(InputError, match=f"{option}=False"):
        agents.evaluate([("tasks-users", parallel_env(**{option: True}))], "deadlines")


def test_a_function_may_have_further_arguments_with_values():
    def chosen(observation, action=12):
        return action

    env = parallel_env(discrete=True)
    assert_same_rows({"plain": (lambda _: 12, env), "default": (chosen, env)})
    assert_same_rows({"plain": (lambda _: 2, env), "partial": (partial(chosen, action=2), env)})


def test_an_agent_of_a_family_is_run_in_the_scenario_of_its_pair():
    scenario = Scenario.load("deadlines", n_users=5)
    paired = agents.evaluate([("tasks-users", parallel_env(scenario))], **SMALL)
    named = agents.evaluate(["tasks-users"], scenario, **SMALL)
    assert paired.scenario == scenario
    assert paired.table()["rate_mbps"].tolist() == named.table()["rate_mbps"].tolist()


@pytest.mark.filterwarnings("ignore:.*outside its training family")
def test_so_it_is_where_the_family_would_not_clash_with_that_scenario():
    pair = ("general-partial", {"scenario": "paper"})
    assert agents.evaluate([pair], n_slots=2, workers=1).family is None
    assert agents.evaluate([pair], family="wide", n_slots=2, workers=1).family is not None
    with pytest.raises(InputError, match="different ones"):
        agents.evaluate({"paper": pair, "sdma": ("general-partial", {"scenario": "sdma"})})


def test_a_policys_scenario_that_clashes_with_a_family_gets_a_way_on(model):
    with pytest.raises(InputError, match="name both the family and the scenario 'paper'"):
        agents.evaluate([model], family="deadlines")
    assert agents.evaluate([model], "paper", family="deadlines", **SMALL).n_slots == SMALL["n_slots"]


def test_the_logger_refuses_the_values_of_all_agents(tmp_path):
    env = parallel_env()
    env.reset(seed=0)
    _, rewards, _, _, infos = env.step(dict.fromkeys(USERS, BS))
    with agents.TensorBoardLogger(env, tmp_path, [], eval_slots=100, progress=False) as logger:
        for info, reward in [(infos, rewards), (infos, 0.0), (infos["user_0"], list(rewards.values()))]:
            with pytest.raises(InputError, match="for each"):
                logger.add_step(info, reward)


def test_a_scheduler_is_no_policy_of_one_user():
    with pytest.raises(InputError, match="single_agent_env"):
        baselines.make_policy("priced", parallel_env())


def test_separate_users_train_and_refuse_an_action_of_the_base_station(tmp_path):
    short = {
        "family": {"n_users": [2, 6], "tasks": {}},
        "total_steps": 640,
        "n_envs": 128,
        "eval_slots": 200,
        "eval_baselines": [],
        "hyperparameters.batch_size": 320,
    }
    config = agents.TrainConfig.load("tasks-users", **short)
    agent = agents.load(agents.train(config, tmp_path / "run", workers=1))
    assert agent.predict(np.ones(50))[0].shape == (6,)
    with pytest.raises(InputError, match="separate users cannot choose"):
        agents.train(config, tmp_path / "other", extensions=[Tilt()], workers=1)


@pytest.mark.parametrize("scenario", ["deadlines", "deadlines-crowded"])
def test_the_included_users_exchange_nothing_and_beat_edf(scenario):
    agent = agents.load("tasks-users")
    env = parallel_env(scenario)
    observations, _ = env.reset(seed=0)
    while env.agents:
        actions = {user: agent.predict(observations[user])[0] for user in env.agents}
        central, _ = agent.predict(env.state())
        assert central == pytest.approx(np.concatenate([[0, 0], *actions.values()]), abs=1e-4)
        observations, *_ = env.step(actions)
    table = agents.evaluate(["tasks-users", "edf"], scenario, n_slots=10_000, workers=1).table()
    assert table["rate_mbps"]["tasks-users"] > 1.02 * table["rate_mbps"]["edf"]
