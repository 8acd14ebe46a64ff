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

PARTIAL, BINARY, QUEUE_PARTIAL, _ = IDS
ONE_SLOT = "JCSMC-Structured-Partial-v0"
QUARTER_POWER_DBM = 15 - 20 * np.log10(2)


def steps_of(env, n_steps=5):
    """All that the env returns from a reset and from each step under random actions, by name."""
    rng = np.random.default_rng(0)
    observation, _ = env.reset(seed=1)
    steps = [{"observation": observation}]
    for _ in range(n_steps):
        observation, reward, _, _, info = env.step(rng.uniform(-1, 1, env.action_space.shape))
        steps.append(info | {"observation": observation, "reward": reward})
    return steps


def make(env_id, n_envs, **keywords):
    """A vector env, or a single one if `n_envs` is None."""
    if n_envs is None:
        return gym.make(env_id, **keywords)
    return gym.make_vec(env_id, n_envs, **keywords)


def extension_with(class_name, attributes):
    """An object of a new subclass of `Extension`."""
    return type(class_name, (Extension,), attributes)()


@pytest.mark.parametrize("n_envs", [None, 3])
@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        (PARTIAL, {"scenario": "imperfect-csi"}),
        (BINARY, {"scenario": "mobile", **STRUCTURED}),
        (QUEUE_PARTIAL, STRUCTURED),
    ],
)
def test_an_extension_that_does_nothing_changes_no_number(env_id, keywords, n_envs):
    plain = steps_of(make(env_id, n_envs, **keywords))
    for extension in (Extension(), Idle()):
        extended = steps_of(make(env_id, n_envs, extensions=[extension], **keywords))
        np.testing.assert_equal(extended, plain)


@pytest.mark.parametrize("n_envs", [None, 3])
@pytest.mark.parametrize(
    ("env_id", "preset"), [(PARTIAL, "sdma"), (PARTIAL, "imperfect-csi"), (QUEUE_PARTIAL, "bursty")]
)
def test_halved_uplinks_equal_6_db_less_user_power(env_id, preset, n_envs):
    keywords = {"reward_scale_mbps": 700, **STRUCTURED}
    scenario = Scenario.load(preset)
    halved = make(env_id, n_envs, scenario=scenario, extensions=[Halved()], **keywords)
    weaker = make(env_id, n_envs, scenario=scenario.replace(user_power_dbm=QUARTER_POWER_DBM), **keywords)
    for found, expected in zip(steps_of(halved), steps_of(weaker), strict=True):
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-5, err_msg=name)


def started_with_imperfect_csi(extensions):
    env = gym.make(PARTIAL, scenario="imperfect-csi", extensions=extensions, **STRUCTURED).unwrapped
    observation, _ = env.reset(seed=3)
    return env, observation


def test_an_extension_observes_the_estimate_after_the_slots_own_entries():
    _, observation = started_with_imperfect_csi([Tilt()])
    plain, _ = started_with_imperfect_csi([])
    assert observation[68] == pytest.approx(1e4 * plain.estimate.uplink[0, 0].real)


def test_an_extensions_entries_for_a_user_come_after_that_users_own():
    env, observation = started_with_imperfect_csi([Tilt()])
    (tilt,) = env.extensions
    of_users = observation[69:].reshape(3, -1)
    np.testing.assert_allclose(of_users[:, -1], tilt.gains[0], rtol=1e-6)


def test_the_action_changes_the_truth_and_the_estimate():
    env, _ = started_with_imperfect_csi([Tilt()])
    plain, _ = started_with_imperfect_csi([])
    (tilt,) = env.extensions
    plain_action = np.zeros(9)
    cloud_entry = 0.5
    user_entries = np.array([-1.0, 0.0, 1.0])
    action = np.concatenate([plain_action, [cloud_entry], user_entries])

    def tilted(channels):
        user_factors = tilt.gains[0] * 2**user_entries
        return replace(channels, uplink=channels.uplink * user_factors[:, None], cloud=channels.cloud * 2**cloud_entry)

    plain.reset(options={"channels": tilted(plain.channels), "estimate": tilted(plain.estimate)})
    np.testing.assert_allclose(env.decode(action).beam, plain.decode(plain_action).beam)
    *_, info = env.step(action)
    *_, plain_info = plain.step(plain_action)
    assert info["rate_mbps"] == pytest.approx(plain_info["rate_mbps"])


EVERY_KIND_OF_EXTENSION = {"scenario": "bursty", "extensions": [Tilt(), Leak()], "power_control": True}


def test_a_list_of_seeds_gives_the_episodes_of_single_envs():
    seeds = [4, 4, 5]
    envs = gym.make_vec(QUEUE_PARTIAL, 3, **EVERY_KIND_OF_EXTENSION)
    singles = [gym.make(QUEUE_PARTIAL, **EVERY_KIND_OF_EXTENSION).unwrapped for _ in seeds]
    observations, _ = envs.reset(seed=seeds)
    for index, single in enumerate(singles):
        observation, _ = single.reset(seed=seeds[index])
        np.testing.assert_equal(observations[index], observation)

    for actions in np.random.default_rng(0).uniform(-1, 1, (3, *envs.action_space.shape)):
        observations, rewards, _, _, infos = envs.step(actions)
        for index, single in enumerate(singles):
            observation, reward, _, _, info = single.step(actions[index])
            np.testing.assert_allclose(observations[index], observation, atol=1e-6)
            np.testing.assert_allclose(rewards[index], reward)
            np.testing.assert_allclose(infos["leak_mbps"][index], info["leak_mbps"])


def test_all_policies_get_the_same_slots():
    first = gym.make(QUEUE_PARTIAL, **EVERY_KIND_OF_EXTENSION).unwrapped
    second = gym.make(QUEUE_PARTIAL, **EVERY_KIND_OF_EXTENSION).unwrapped
    first.reset(seed=4)
    second.reset(seed=4)
    rng = np.random.default_rng(0)
    for _ in range(3):
        _, first_reward, *_ = first.step(rng.uniform(-1, 1, first.action_space.shape))
        _, second_reward, *_ = second.step(rng.uniform(-1, 1, second.action_space.shape))
        np.testing.assert_equal(first.channels.uplink, second.channels.uplink)
    assert first_reward != second_reward


def test_a_changed_info_changes_the_reward():
    _, plain = steps_of(gym.make(PARTIAL, **STRUCTURED), n_steps=1)
    _, leaking = steps_of(gym.make(PARTIAL, extensions=[Leak()], **STRUCTURED), n_steps=1)
    assert leaking["leak_mbps"] == pytest.approx(10 * plain["beam_power_w"])
    assert leaking["rate_mbps"] == pytest.approx(plain["rate_mbps"] - leaking["leak_mbps"])
    assert leaking["reward"] == pytest.approx(plain["reward"] * leaking["rate_mbps"] / plain["rate_mbps"])


@pytest.fixture
def extended_env():
    return gym.make(BINARY, extensions=[Tilt(), Leak()], power_control=True, render_mode="rgb_array").unwrapped


def test_an_extended_env_passes_gymnasiums_checks(extended_env):
    check_env(extended_env, skip_render_check=True)


def test_an_extended_env_can_be_pickled(extended_env):
    extended_env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(extended_env))
    action = extended_env.action_space.sample()
    np.testing.assert_equal(twin.step(action), extended_env.step(action))


def test_an_extended_env_can_be_rendered(extended_env):
    extended_env.reset(seed=0)
    extended_env.step(extended_env.action_space.sample())
    assert extended_env.render().ndim == 3


def keeps_rng(self, scenario, n_envs, rng):
    self.rng = rng
    self.count = 0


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
        gym.make(PARTIAL, extensions=[extension_with("Bad", {"reset": keeps_rng} | methods)])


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
        gym.make(PARTIAL, extensions=[extension_with("Idle", methods)])


def info_with(**values):
    """The info of one slot, under an extension that fills these keys with these values."""

    def update(self, info, action):
        for name, value in values.items():
            info[name] = np.full_like(info[name], value)

    extension = extension_with("Changes", {"update": update})
    env = gym.make(ONE_SLOT, scenario={"weights": [1, 2, 3]}, extensions=[extension])
    env.reset(seed=0)
    *_, info = env.step(np.array([0, 0, 0, -1, 1, 0, 0, 0]))
    return info


def test_the_rate_follows_the_tiers_rates_that_an_extension_sets():
    bs_alone_mbps = info_with()["bs_rate_mbps"] @ [1, 2, 3]
    assert info_with(cloud_rate_mbps=0)["rate_mbps"] == pytest.approx(bs_alone_mbps)


def test_a_rate_that_an_extension_sets_itself_is_kept():
    assert info_with(cloud_rate_mbps=0, rate_mbps=1)["rate_mbps"] == 1


def test_a_slot_that_an_extension_leaves_alone_has_no_penalty():
    info = info_with()
    assert info["sensing_sinr_db"] > 33
    assert info["penalty"] == 0


@pytest.mark.parametrize(
    ("values", "penalty"),
    [
        ({"sensing_ok": False}, 1),
        ({"sensing_sinr_db": 20}, pytest.approx(1.9)),
        ({"sensing_sinr_db": 20, "sensing_ok": True}, 0),
    ],
)
def test_the_penalty_follows_the_sensing_keys_that_an_extension_sets(values, penalty):
    assert info_with(**values)["penalty"] == penalty


def test_a_state_is_refused_in_episodes_of_one_slot_unless_it_links_none():
    with pytest.raises(InputError, match="links_slots = False"):
        gym.make(ONE_SLOT, extensions=[Tilt(links_slots=None)])
    assert gym.make(ONE_SLOT, extensions=[Tilt(links_slots=False)]).action_space.shape == (12,)


def test_a_class_that_is_no_extension_is_refused():
    with pytest.raises(InputError, match=r"subclass.* of jcsmc_gym.Extension"):
        gym.make(PARTIAL, extensions=[gym.Wrapper])


def slot_with_unequal_users(seed):
    """A scenario with values for each user, its channels, a decision, and powers below the users' highest."""
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng)
    n_users = scenario.n_users
    scenario = scenario.replace(
        user_power_dbm=rng.uniform(0, 23, n_users), cycles_per_bit=rng.uniform(50, 2000, n_users)
    )
    channels = Channels.draw(scenario, seed=seed)
    decision = random_decision(rng, scenario)
    lowered_w = rng.choice([0, 0.1, 1], n_users) * scenario.user_power_w
    return scenario, channels, decision, lowered_w


@pytest.mark.parametrize("seed", range(20))
def test_values_for_each_user_match_the_reference_equations(seed):
    scenario, channels, at_full_power, lowered_w = slot_with_unequal_users(seed)
    for decision in (at_full_power, replace(at_full_power, user_power_w=lowered_w)):
        expected = reference.simulate(scenario, channels, decision)
        for name, value in vars(simulate(scenario, channels, decision)).items():
            np.testing.assert_allclose(value, getattr(expected, name), rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("seed", range(20))
def test_lower_powers_give_the_beampattern_of_weaker_uplinks(seed):
    scenario, channels, decision, lowered_w = slot_with_unequal_users(seed)
    amplitudes = np.sqrt(lowered_w / scenario.user_power_w)
    weaker = replace(channels, uplink=channels.uplink * amplitudes[:, None])
    found = beampattern(scenario, channels, decision.beam, [-20, 0, 40], lowered_w)
    expected = beampattern(scenario, weaker, decision.beam, [-20, 0, 40])
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_one_value_for_all_users_stays_a_number():
    assert Scenario(user_power_dbm=[20]).user_power_dbm == 20
    assert isinstance(Scenario().user_power_w, float)


def test_values_for_each_user_are_converted_and_survive_json():
    scenario = Scenario(cycles_per_bit=["1e2", 2, 3], queue={"arrival_mbps": np.array([1, 2, 3])})
    assert scenario.cycles_per_bit == (100, 2, 3)
    assert Scenario(**scenario.model_dump(mode="json")) == scenario


def test_a_list_in_a_family_stays_a_choice():
    extremes = Family(user_power_dbm=[10, 20]).extremes(Scenario())
    assert {scenario.user_power_dbm for scenario in extremes} == {10, 20}


PER_USER_KEYS = pytest.mark.parametrize("key", ["user_power_dbm", "cycles_per_bit", "queue.arrival_mbps"])


@PER_USER_KEYS
def test_values_for_too_few_users_are_refused(key):
    with pytest.raises(InputError, match=f"{key}: expected one value, or one per user"):
        Scenario.load({}, **{key: [1, 2]})


@PER_USER_KEYS
def test_one_users_value_out_of_range_is_refused(key):
    field = key.rpartition(".")[2]
    with pytest.raises(InputError, match=f"{field}: expected"):
        Scenario.load({}, **{key: [1, 2, -1e3]})


def test_each_user_gets_its_own_arrivals():
    envs = gym.make_vec(QUEUE_PARTIAL, 2000, scenario={"queue": {"arrival_mbps": [10, 50, 200]}})
    _, *steps = steps_of(envs, 20)
    arrived_mbit = np.mean([step["arrived_mbit"] for step in steps], axis=(0, 1))
    np.testing.assert_allclose(arrived_mbit * 1e3, [10, 50, 200], rtol=0.05)


@pytest.fixture(params=[{}, STRUCTURED], ids=["antenna", "structured"])
def powered_env(request):
    """An env with power control, whose users have different highest powers."""
    scenario = Scenario(access="sdma", user_power_dbm=[10, 15, 20])
    env = gym.make(PARTIAL, scenario=scenario, power_control=True, reward="energy-efficiency", **request.param)
    env.reset(seed=0)
    return env.unwrapped


def action_with_powers(env, entries):
    action = np.zeros(env.action_space.shape)
    action[-3:] = entries
    return action


def test_power_control_adds_an_entry_for_each_user(powered_env):
    decision = powered_env.decode(action_with_powers(powered_env, [-1, 0, 5]))
    np.testing.assert_allclose(decision.user_power_w, [0, 10**-1.5 / 8, 0.1])


def test_powers_are_encoded_as_their_entries_and_none_as_full_power(powered_env):
    decision = powered_env.decode(action_with_powers(powered_env, [-1, 0, 5]))
    np.testing.assert_allclose(powered_env.encode(decision)[-3:], [-1, 0, 1], atol=1e-6)
    np.testing.assert_allclose(powered_env.encode(replace(decision, user_power_w=None))[-3:], 1)


def test_the_chosen_powers_set_the_rates_and_count_as_energy(powered_env):
    action = action_with_powers(powered_env, [-1, 0, 5])
    decision = powered_env.decode(action)
    expected = reference.simulate(powered_env.scenario, powered_env.channels, decision)
    _, reward, _, _, info = powered_env.step(action)
    np.testing.assert_allclose(info["uplink_rate_mbps"], expected.uplink_rate_mbps, atol=1e-6)
    assert info["sensing_ok"]
    power_w = expected.beam_power_w + expected.cpu_power_w + decision.user_power_w.sum()
    assert reward == pytest.approx(expected.rate_mbps / 1e3 / power_w)


def test_nan_in_a_power_entry_is_named(powered_env):
    with pytest.raises(InputError, match="NaN at index"):
        powered_env.step(action_with_powers(powered_env, [-1, 0, np.nan]))


def test_an_env_without_power_control_refuses_powers():
    env = gym.make(PARTIAL).unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError, match="pass power_control=True"):
        env.encode(Decision(np.full(8, 0.25), np.ones(3), user_power_w=np.full(3, 0.01)))


@pytest.mark.parametrize("powers_w", [[0.01, 0.01, 15], [-1, 0, 0], [np.nan] * 3, [0.01]])
def test_powers_that_cannot_be_sent_are_refused(powers_w):
    with pytest.raises(InputError, match="user_power_w: expected"):
        simulate(Scenario(), Channels.draw(Scenario()), Decision(np.full(8, 0.25), np.ones(3), user_power_w=powers_w))
