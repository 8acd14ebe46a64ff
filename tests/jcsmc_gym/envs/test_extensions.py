"""Extensions, power control and values for each user, in the physics and the envs."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from own_extensions import Halved, Idle, Leak, Tilt
from support import IDS, STRUCTURED, random_decision, random_scenario

from jcsmc_gym import Channels, Decision, Extension, Family, InputError, Scenario, beampattern, simulate
from jcsmc_gym.physics import reference

QUARTER_DBM = 15 - 20 * np.log10(2)


def steps_of(env, n_steps=5, seed=1):
    rng, steps = np.random.default_rng(0), [{"observation": env.reset(seed=seed)[0]}]
    for _ in range(n_steps):
        observation, reward, _, _, info = env.step(rng.uniform(-1, 1, env.action_space.shape))
        steps.append(info | {"observation": observation, "reward": reward})
    return steps


def made(env_id, n_envs, **keywords):
    return gym.make_vec(env_id, n_envs, **keywords) if n_envs else gym.make(env_id, **keywords)


@pytest.mark.parametrize("n_envs", [0, 3])
@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [(IDS[0], {"scenario": "imperfect-csi"}), (IDS[1], {"scenario": "mobile", **STRUCTURED}), (IDS[2], STRUCTURED)],
)
def test_an_extension_that_does_nothing_changes_no_number(env_id, keywords, n_envs):
    plain = steps_of(made(env_id, n_envs, **keywords))
    for extension in (Extension(), Idle()):
        np.testing.assert_equal(steps_of(made(env_id, n_envs, extensions=[extension], **keywords)), plain)


@pytest.mark.parametrize("n_envs", [0, 3])
@pytest.mark.parametrize("preset", ["sdma", "imperfect-csi", "bursty"])
def test_halved_uplinks_equal_6_db_less_user_power(preset, n_envs):
    keywords = {"reward_scale_mbps": 700, **STRUCTURED}
    env_id, scenario = IDS[2 * (preset == "bursty")], Scenario.load(preset)
    halved = steps_of(made(env_id, n_envs, scenario=scenario, extensions=[Halved()], **keywords))
    weaker = steps_of(made(env_id, n_envs, scenario=scenario.replace(user_power_dbm=QUARTER_DBM), **keywords))
    for ours, theirs in zip(halved, weaker, strict=True):
        for name in theirs:
            np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-5, atol=1e-5, err_msg=name)


def test_the_action_changes_the_truth_and_the_estimate_and_only_the_estimate_is_observed():
    env = gym.make(IDS[0], scenario="imperfect-csi", extensions=[Tilt()], **STRUCTURED).unwrapped
    plain = gym.make(IDS[0], scenario="imperfect-csi", **STRUCTURED).unwrapped
    observation = env.reset(seed=3)[0]
    plain.reset(seed=3)
    assert observation[68] == pytest.approx(1e4 * plain.estimate.uplink[0, 0].real)
    np.testing.assert_allclose(observation[69:].reshape(3, -1)[:, -1], env.extensions[0].gains[0], rtol=1e-6)

    action = np.append(np.zeros(9), [0.5, -1, 0, 1])
    factors = env.extensions[0].gains[0, :, None] * 2.0 ** np.array([[-1], [0], [1]])
    truth, estimate = (
        replace(each, uplink=each.uplink * factors, cloud=each.cloud * 2**0.5)
        for each in (plain.channels, plain.estimate)
    )
    plain.reset(options={"channels": truth, "estimate": estimate})
    np.testing.assert_allclose(env.decode(action).beam, plain.decode(action[:9]).beam)
    assert env.step(action)[4]["rate_mbps"] == pytest.approx(plain.step(action[:9])[4]["rate_mbps"])


def test_all_policies_get_the_same_slots_and_a_list_of_seeds_gives_single_envs_episodes():
    keywords = {"scenario": "bursty", "extensions": [Tilt(), Leak()], "power_control": True}
    singles = [gym.make(IDS[2], **keywords).unwrapped for _ in range(3)]
    envs = gym.make_vec(IDS[2], 3, **keywords)
    observations = envs.reset(seed=[4, 4, 5])[0]
    np.testing.assert_equal(
        observations, [env.reset(seed=seed)[0] for env, seed in zip(singles, [4, 4, 5], strict=True)]
    )
    for actions in np.random.default_rng(0).uniform(-1, 1, (3, *envs.action_space.shape)):
        observations, rewards, *_, info = envs.step(actions)
        own = [env.step(action) for env, action in zip(singles, actions, strict=True)]
        np.testing.assert_allclose(observations, [each[0] for each in own], atol=1e-6)
        np.testing.assert_allclose(rewards, [each[1] for each in own])
        np.testing.assert_allclose(info["leak_mbps"], [each[4]["leak_mbps"] for each in own])
        np.testing.assert_equal(singles[0].channels.uplink, singles[1].channels.uplink)
    assert rewards[0] != rewards[1]


def test_a_changed_info_changes_the_reward():
    plain, leaking = (steps_of(gym.make(IDS[0], extensions=each, **STRUCTURED), 1)[1] for each in ([], [Leak()]))
    assert leaking["leak_mbps"] == pytest.approx(10 * plain["beam_power_w"])
    assert leaking["rate_mbps"] == pytest.approx(plain["rate_mbps"] - leaking["leak_mbps"])
    assert leaking["reward"] == pytest.approx(plain["reward"] * leaking["rate_mbps"] / plain["rate_mbps"])


@pytest.mark.filterwarnings("ignore")
def test_an_extended_env_passes_gymnasiums_checks_and_can_be_pickled():
    env = gym.make(IDS[1], extensions=[Tilt(), Leak()], power_control=True, render_mode="rgb_array").unwrapped
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    copy, action = pickle.loads(pickle.dumps(env)), env.action_space.sample()
    np.testing.assert_equal(copy.step(action), env.step(action))
    assert env.render().ndim == 3


def keeps_rng(self, scenario, n_envs, rng):
    self.rng, self.count = rng, 0


def counts(self, channels, action):
    self.count += 1
    return replace(channels, uplink=channels.uplink * self.count)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"apply": lambda self, channels, action: None}, "Bad.apply returned nothing; did you forget its return"),
        ({"apply": lambda self, channels, action: channels.uplink}, "Bad.apply returned ndarray"),
        ({"apply": lambda self, c, a: replace(c, uplink=c.uplink[0])}, r"uplink: expected shape \(7, 3, 8\)"),
        ({"apply": lambda self, c, a: replace(c, cloud=c.cloud * np.nan)}, "Bad.apply .* cloud: .* NaN"),
        ({"apply": lambda self, c, a: replace(c, cloud=c.cloud * self.rng.random())}, "Bad.apply drew random"),
        ({"apply": counts}, "other channels when apply was called again"),
        ({"observe": lambda self, channels: None}, "Bad.observe returned nothing"),
        ({"observe": lambda self, channels: np.ones(3)}, r"Bad.observe returned shape \(3,\); expected \(7, entries\)"),
        ({"observe": lambda self, channels: channels.cloud}, "Bad.observe returned complex"),
        ({"observe": lambda self, c: np.random.default_rng().random((len(c), 1))}, "other results with the same seed"),
        ({"observe_users": lambda self, c: np.full((len(c), 3), np.nan)}, "Bad.observe_users returned NaN"),
        ({"action_size": 1, "default_action": lambda self, c: np.full((len(c), 1), 3)}, "entries from −1 to 1"),
        ({"action_size": 1.5}, "Bad.action_size: expected a whole number"),
        (
            {"update": lambda self, info, a: info.update(rate_mbps=info["bs_rate_mbps"])},
            r"info\['rate_mbps'\] to shape",
        ),
        ({"update": lambda self, info, a: info.update(mean=1.0)}, r"info\['mean'\] to shape \(\)"),
        ({"update": lambda self, info, a: info.update(penalty=info["rate_mbps"])}, "the reward sets later"),
        ({"update": lambda self, info, a: info["rate_mbps"]}, "Bad.update returned ndarray"),
        ({"update": lambda self, i, a: i.update(rate_mbps=i["rate_mbps"] + i["bs_rate_mbps"].sum())}, "other envs"),
        ({"apply": lambda self, c, a: replace(c, cloud=c.cloud / abs(c.cloud).max())}, "other envs"),
        ({"action_size": 1, "apply": lambda self, c, a: replace(c, cloud=c.cloud * a.mean())}, "other envs"),
    ],
)
def test_mistakes_are_named_when_the_env_is_made(methods, message):
    with pytest.raises(InputError, match=message):
        gym.make(IDS[0], extensions=[type("Bad", (Extension,), {"reset": keeps_rng} | methods)()])


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"action_size": 1}, "action has no effect"),
        ({"step": lambda self: None}, "Idle.step is never called"),
        ({"update": lambda self, info, a: info.update(cloud_link_mbps=0 * a.sum(1))}, "does not change what is"),
    ],
)
def test_a_part_with_no_effect_is_pointed_out(methods, message):
    with pytest.warns(UserWarning, match=message):
        gym.make(IDS[0], extensions=[type("Idle", (Extension,), methods)()])


def test_the_rate_and_violations_follow_what_an_extension_changes():
    def outcome(**changes):
        def update(self, info, action):
            info |= {name: change(info[name]) for name, change in changes.items()}

        extension = type("Changes", (Extension,), {"update": update})()
        env = gym.make("JCSMC-Structured-Partial-v0", scenario={"weights": [1, 2, 3]}, extensions=[extension])
        env.reset(seed=0)
        return env.step(np.array([0, 0, 0, -1, 1, 0, 0, 0]))[4]

    plain = outcome()
    assert plain["sensing_sinr_db"] > 33 and plain["penalty"] == 0
    assert outcome(cloud_rate_mbps=np.zeros_like)["rate_mbps"] == pytest.approx(plain["bs_rate_mbps"] @ [1, 2, 3])
    assert outcome(cloud_rate_mbps=np.zeros_like, rate_mbps=np.ones_like)["rate_mbps"] == 1
    assert outcome(sensing_ok=np.zeros_like)["penalty"] == 1
    assert outcome(sensing_sinr_db=lambda own: 0 * own + 20)["penalty"] == pytest.approx(1.9)
    assert outcome(sensing_sinr_db=lambda own: 0 * own + 20, sensing_ok=np.ones_like)["penalty"] == 0


def test_a_state_is_refused_in_episodes_of_one_slot_unless_it_links_none():
    with pytest.raises(InputError, match="links_slots = False"):
        gym.make("JCSMC-Structured-Partial-v0", extensions=[Tilt(links_slots=None)])
    assert gym.make("JCSMC-Structured-Partial-v0", extensions=[Tilt()]).action_space.shape == (12,)
    with pytest.raises(InputError, match=r"subclass.* of jcsmc_gym.Extension"):
        gym.make(IDS[0], extensions=[gym.Wrapper])


@pytest.mark.parametrize("seed", range(20))
def test_values_for_each_user_match_the_reference_equations(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng)
    n_users = scenario.n_users
    scenario = scenario.replace(
        user_power_dbm=rng.uniform(0, 23, n_users), cycles_per_bit=rng.uniform(50, 2000, n_users)
    )
    channels, decision = Channels.draw(scenario, seed=seed), random_decision(rng, scenario)
    lowered = replace(decision, user_power_w=rng.choice([0, 0.1, 1], n_users) * scenario.user_power_w)
    for each in (decision, lowered):
        expected = reference.simulate(scenario, channels, each)
        for name, value in vars(simulate(scenario, channels, each)).items():
            np.testing.assert_allclose(value, getattr(expected, name), rtol=1e-6, atol=1e-7, err_msg=name)
    weaker = replace(channels, uplink=channels.uplink * np.sqrt(lowered.user_power_w / scenario.user_power_w)[:, None])
    pattern = beampattern(scenario, channels, decision.beam, [-20, 0, 40], lowered.user_power_w)
    np.testing.assert_allclose(pattern, beampattern(scenario, weaker, decision.beam, [-20, 0, 40]), atol=1e-9)


def test_one_value_stays_a_number_and_a_list_in_a_family_stays_a_choice():
    assert Scenario(user_power_dbm=[20]).user_power_dbm == 20 and isinstance(Scenario().user_power_w, float)
    own = Scenario(cycles_per_bit=["1e2", 2, 3], queue={"arrival_mbps": np.array([1, 2, 3])})
    assert Scenario(**own.model_dump(mode="json")) == own and own.cycles_per_bit == (100, 2, 3)
    assert {each.user_power_dbm for each in Family(user_power_dbm=[10, 20]).extremes(Scenario())} == {10, 20}
    for key in ("user_power_dbm", "cycles_per_bit", "queue.arrival_mbps"):
        with pytest.raises(InputError, match=f"{key}: expected one value, or one per user"):
            Scenario.load({}, **{key: [1, 2]})
        with pytest.raises(InputError, match=f"{key.rpartition('.')[2]}: expected"):
            Scenario.load({}, **{key: [1, 2, -1e3]})


def test_each_user_gets_its_own_arrivals():
    envs = gym.make_vec(IDS[2], 2000, scenario={"queue": {"arrival_mbps": [10, 50, 200]}})
    arrived_mbit = np.mean([step["arrived_mbit"] for step in steps_of(envs, 20)[1:]], (0, 1))
    np.testing.assert_allclose(arrived_mbit * 1e3, [10, 50, 200], rtol=0.05)


@pytest.mark.parametrize("keywords", [{}, STRUCTURED])
def test_power_control_adds_an_entry_for_each_user(keywords):
    scenario = Scenario(access="sdma", user_power_dbm=[10, 15, 20])
    env = gym.make(IDS[0], scenario=scenario, power_control=True, reward="energy-efficiency", **keywords).unwrapped
    env.reset(seed=0)
    action, channels = np.append(np.zeros(env.action_space.shape[0] - 3), [-1, 0, 5]), env.channels
    decision = env.decode(action)
    np.testing.assert_allclose(decision.user_power_w, [0, 10**-1.5 / 8, 0.1])
    np.testing.assert_allclose(env.encode(decision)[-3:], [-1, 0, 1], atol=1e-6)
    np.testing.assert_allclose(env.encode(replace(decision, user_power_w=None))[-3:], 1)

    _, reward, _, _, info = env.step(action)
    expected = reference.simulate(scenario, channels, decision)
    np.testing.assert_allclose(info["uplink_rate_mbps"], expected.uplink_rate_mbps, atol=1e-6)
    power_w = expected.beam_power_w + expected.cpu_power_w + decision.user_power_w.sum()
    assert info["sensing_ok"] and reward == pytest.approx(expected.rate_mbps / 1e3 / power_w)
    with pytest.raises(InputError, match="NaN at index"):
        env.step(np.append(action[:-1], np.nan))


def test_powers_that_cannot_be_sent_are_refused():
    env = gym.make(IDS[0]).unwrapped
    env.reset(seed=0)
    decision = Decision(np.full(8, 0.25), np.ones(3), user_power_w=np.full(3, 0.01))
    with pytest.raises(InputError, match="pass power_control=True"):
        env.encode(decision)
    for powers_w in ([0.01, 0.01, 15], [-1, 0, 0], [np.nan] * 3, [0.01]):
        with pytest.raises(InputError, match="user_power_w: expected"):
            simulate(env.scenario, env.channels, replace(decision, user_power_w=powers_w))
