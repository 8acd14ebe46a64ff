"""Random combinations of the features. Each gives the numbers of a plain rollout, or is refused.

To draw more of them, run `COMBINATION_MINUTES=15 pytest tests/test_combinations.py -s -k for_a_while`.
"""

import itertools
import os
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import SCHEMES

import agents
from baselines import Dataset
from jcsmc_gym import Channels, Extension, Family, InputError, JCSMCEnv, JCSMCVectorEnv, Scenario
from jcsmc_gym.seeds import derive_seed

pytestmark = pytest.mark.filterwarnings(
    "ignore:No beam meets",  # the threshold is drawn
    "ignore:There is no score",  # `Overhead` changes sensing
    "ignore:imperfect CSI. a dataset holds the true channels",
)
N_EPISODES = 2
EPISODE_SLOTS = 20
DEADLINE_SLOTS = 4
CHANCES = {
    "tasks": 0.4,
    "queues": 0.3,
    "power_control": 0.3,
    "csi": 0.4,
    "extension": 0.6,
    "family": 0.3,
    "replay": 0.3,
}


class Shadowing(Extension):
    """It has a random state, an action and entries of the observation."""

    user_action_size = 1

    def reset(self, scenario, n_envs, rng):
        self.rng = rng
        self.gain = rng.uniform(0.5, 1, (n_envs, scenario.n_users))

    def observe_users(self, channels):
        return self.gain

    def apply(self, channels, action):
        return replace(channels, uplink=channels.uplink * (self.gain * (1 + action / 2))[..., None])

    def update(self, info, action):
        self.gain = (self.gain + self.rng.uniform(0.5, 1, self.gain.shape)) / 2


class Overhead(Extension):
    def update(self, info, action):
        info["bs_rate_mbps"] *= 0.8
        info["sensing_sinr_db"] -= 0.05


class Drain(Extension):
    def update(self, info, action):
        if "spent_j" in info:
            info["spent_j"] = 3 * info["spent_j"]


@dataclass
class Case:
    seed: int
    features: set
    scenario: Scenario
    options: dict
    family: Family | None
    channels: Channels | None

    def scenario_of(self, episode):
        if self.family is None:
            return self.scenario
        rng = np.random.default_rng(derive_seed(self.seed, "test", episode, 1))
        return self.family.draw(self.scenario, rng)

    def rng_of(self, episode):
        return np.random.default_rng(derive_seed(self.seed, "test", episode))


def draw_case(seed):
    rng = np.random.default_rng(seed)
    features = {name for name, chance in CHANCES.items() if rng.random() < chance}
    fields = {
        "n_users": int(rng.integers(1, 5)),
        "n_antennas": int(rng.choice([4, 8])),
        **SCHEMES[rng.choice(list(SCHEMES))],
        "min_sensing_sinr_db": rng.uniform(15, 30),
    }
    options = {
        "offloading": str(rng.choice(["partial", "binary"])),
        "power_control": "power_control" in features,
        "beam": str(rng.choice(["antenna", "subspace", "structured"])),
        "observation": str(rng.choice(["full", "summary", "structured"])),
    }
    if "tasks" in features:
        fields["tasks"] = {
            "deadline_range_slots": (2, DEADLINE_SLOTS),
            "size_range_mbit": (0.02, 0.2),
            "arrival_probability": rng.uniform(0.1, 0.8),
            "cloud_delay_slots": 1,
        }
        options |= {"tasks": True, "offloading": "binary"}
    if "queues" in features:
        options["queues"] = True
    if "csi" in features:
        fields |= {"csi_error_variance": 0.02, "fading_speed_mps": 3, "csi_delay_slots": int(rng.integers(3))}
    if "extension" in features:
        kinds = rng.permutation([Shadowing, Overhead, Drain])
        n_extensions = rng.integers(1, 4)
        options["extensions"] = [kind() for kind in kinds[:n_extensions]]
    scenario = Scenario(**fields)
    drawn = {"bs_power_dbm": {"range": [28, 36]}, "cloud_distance_m": [80, 200]}
    if "tasks" in features:
        drawn["tasks"] = {"deadline_range_slots": {"choice": [[2, 3], [2, DEADLINE_SLOTS]]}}
    family = None
    if "family" in features:
        family = Family(**drawn)
    channels = None
    if "replay" in features:
        channels = Channels.draw(scenario, N_EPISODES * EPISODE_SLOTS, seed=seed)
    return Case(seed, features, scenario, options, family, channels)


class RandomNetwork:
    def __init__(self, env, seed):
        shape = (*env.observation_space.shape, *env.action_space.shape)
        self.weights = np.random.default_rng(seed).normal(size=shape) / np.sqrt(shape[0])

    def predict(self, observation):
        # A matrix product would round differently for one env than for a batch.
        terms = observation[..., None] * self.weights
        return np.tanh(terms.sum(-2)), None


def rollout(env, policy, observation):
    """One episode's rewards and infos, each with the slots on its first axis."""
    values = defaultdict(list)
    for _ in range(EPISODE_SLOTS):
        action, _ = policy.predict(observation)
        observation, reward, _, _, info = env.step(action)
        for name, value in (info | {"reward": reward}).items():
            values[name].append(np.copy(value))
    return {name: np.array(each) for name, each in values.items()}


def evaluated_episodes(case, policy):
    """Plain rollouts of the episodes that an evaluation draws, with the episodes on the second axis."""
    if "tasks" in case.features and not case.features & {"family", "replay"}:  # these run side by side
        envs = JCSMCVectorEnv(N_EPISODES, case.scenario, **case.options)
        envs.np_random = case.rng_of(0)
        return rollout(envs, policy, envs.reset()[0])
    env = JCSMCEnv(case.scenario, channels=case.channels, **case.options)
    episodes = []
    for index in range(N_EPISODES):
        if case.family is not None:
            env = JCSMCEnv(case.scenario_of(index), **case.options)
        env.np_random = case.rng_of(index)  # a seed would rewind replayed channels
        episodes.append(rollout(env, policy, env.reset()[0]))
    return {name: np.stack([episode[name] for episode in episodes], axis=1) for name in episodes[0]}


def check_envs(case):
    """A batch gives what single envs give, and no battery pays more than it holds."""
    env = JCSMCEnv(case.scenario_of(0), channels=case.channels, **case.options)
    policy = RandomNetwork(env, case.seed)
    alone = rollout(env, policy, env.reset(seed=case.seed)[0])
    envs = JCSMCVectorEnv(2, case.scenario_of(0), channels=case.channels, **case.options)
    in_batch = rollout(envs, policy, envs.reset(seed=[case.seed, case.seed + 1])[0])
    for name, values in alone.items():
        np.testing.assert_allclose(in_batch[name][:, 0], values, rtol=1e-4, atol=1e-7, err_msg=name)
    if "spent_j" in alone:
        check_batteries(alone)


def check_batteries(episode):
    if "user_energy_j" in episode:
        energy_j = episode["user_energy_j"]
        recharged_j = 0.01 * 1e-3
    else:
        energy_j = episode["energy_j"]
        recharged_j = 0.4 * 1e-3
    change_j = recharged_j - episode["spent_j"] - episode["spilled_j"]
    np.testing.assert_allclose(np.diff(energy_j, axis=0), change_j[1:], atol=1e-8)


def check_evaluation(case):
    policy = RandomNetwork(JCSMCEnv(case.scenario, **case.options), case.seed)
    comparison = agents.evaluate(
        [(policy, case.options)],
        case.scenario,
        family=case.family,
        channels=case.channels,
        n_slots=N_EPISODES * EPISODE_SLOTS,
        episode_slots=EPISODE_SLOTS,
        seed=case.seed,
        workers=1,
    )
    plain = evaluated_episodes(case, policy)
    if "tasks" in case.features:
        expected = means_of_tasks(plain)
    else:
        expected = means_of_slots(plain, comparison.slots()["servable"].to_numpy())
    reported = comparison.table().iloc[0][list(expected)].to_dict()
    assert reported == pytest.approx(expected, rel=1e-4, abs=1e-9, nan_ok=True)


def ratio(above, below):
    if below == 0:
        return np.nan
    return above / below


def means_of_tasks(plain):
    counted = {name: values[DEADLINE_SLOTS:] for name, values in plain.items()}
    n_late = counted["late_tasks"].sum()
    n_on_time = np.count_nonzero(counted["on_time_mbit"])
    return {
        "rate_mbps": counted["rate_mbps"].mean(),
        "miss_rate": 1 - counted["sensing_ok"].mean(),
        "reward": counted["reward"].mean(),
        "episode_return": plain["reward"].sum(0).mean(),
        "late_share": ratio(n_late, n_late + n_on_time),
        "latency_ms": ratio(counted["latency_ms"].sum(), n_on_time),
        "energy_nj_per_bit": ratio(1e3 * counted["spent_j"].sum(), counted["on_time_mbit"].sum()),
    }


def means_of_slots(plain, is_feasible):
    met = plain["sensing_ok"]
    assert not (met.T.ravel() & ~is_feasible).any()  # no slot in which the threshold was met is left out
    of_slots = {"rate_mbps": np.where(met, plain["rate_mbps"], 0), "miss_rate": ~met, "reward": plain["reward"]}
    if not is_feasible.any():
        return dict.fromkeys(of_slots, np.nan)
    return {name: values.T.ravel()[is_feasible].mean() for name, values in of_slots.items()}


def check_dataset(case):
    """Its decisions give its rates in an env that replays its slots."""
    power_control = case.options["power_control"]
    offloading = case.options["offloading"]
    solver = f"heuristic:power_control={power_control}"
    data = Dataset.generate(case.scenario_of(0), 3, solver, offloading, seed=case.seed, workers=1)
    perfect_csi = data.scenario.replace(csi_error_variance=0, csi_delay_slots=0)
    envs = JCSMCVectorEnv(3, perfect_csi, channels=data.channels, offloading=offloading, power_control=power_control)
    envs.reset(seed=0)
    *_, info = envs.step(envs.encode(data.decision))
    np.testing.assert_allclose(info["rate_mbps"], data.rate_mbps, rtol=1e-3)


def is_refused(check, features):
    """The manual's list of what does not go together."""
    if check is check_dataset:
        return "tasks" in features
    if "tasks" in features and features & {"queues", "power_control"}:
        return True
    return check is check_evaluation and {"family", "replay"} <= features


def counts_infeasible_slots(case):
    """With a battery or an extension's action, feasibility depends on the policy. Even the reference may then fail."""
    has_action = any(extension.user_action_size for extension in case.options.get("extensions", []))
    return has_action or "queues" in case.features


def run_case(seed):
    """Returns how many of the checks were refused and how many matched."""
    case = draw_case(seed)
    outcomes = Counter()
    for check in (check_envs, check_evaluation, check_dataset):
        if is_refused(check, case.features):
            with pytest.raises(InputError):
                check(case)
            outcomes["refused"] += 1
        else:
            with warnings.catch_warnings():
                if counts_infeasible_slots(case):
                    warnings.filterwarnings("ignore", "The scores may be too high: their reference, greedy")
                check(case)
            outcomes["matched"] += 1
    return outcomes


@pytest.mark.parametrize("seed", range(30))
def test_a_combination_matches_a_plain_rollout_or_is_refused(seed):
    run_case(seed)


@pytest.mark.skipif("COMBINATION_MINUTES" not in os.environ, reason="it runs only on request")
def test_more_combinations_for_a_while():
    end_s = time.monotonic() + 60 * float(os.environ["COMBINATION_MINUTES"])
    outcomes = Counter()
    failures = {}
    for seed in itertools.count(int(os.environ.get("COMBINATION_SEED", 1000))):
        try:
            outcomes += run_case(seed)
        except Exception as error:
            print(f"The seed {seed} fails: {error!r}")
            failures[seed] = error
        if time.monotonic() > end_s:
            break
    print(f"Up to the seed {seed}: {dict(outcomes)}")
    assert not failures
