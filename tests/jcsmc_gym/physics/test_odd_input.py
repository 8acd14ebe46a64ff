"""Odd values, types and memory layouts give the reference result or an `InputError`, and nothing else.

conftest.py turns on the kernels' bounds checks. `JCSMC_FUZZ_MINUTES=20 pytest -k odd_input` goes on with
new seeds for that long.
"""

import os
import time
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from itertools import count

import gymnasium as gym
import numba
import numpy as np
import pytest
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st
from support import IDS

import baselines
from jcsmc_gym import Channels, Decision, InputError, Scenario, beampattern, simulate
from jcsmc_gym.compiling import entry
from jcsmc_gym.physics import reference

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b" " + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


# These keep the values, so they must be accepted.
LAYOUTS = [
    read_only,
    unaligned,
    lambda array: array.copy("F"),
    lambda array: np.stack([array, array], -1)[..., 0],
    lambda array: np.flip(np.flip(array).copy()),
    lambda array: array.astype(array.dtype.newbyteorder()),
    lambda array: array.astype(np.result_type(array, np.longdouble)),
    lambda array: array.astype(object),
    np.ma.array,
    np.ndarray.tolist,
]
RESHAPED = [
    lambda array: array.astype(np.complex64 if array.dtype.kind == "c" else np.float32),
    lambda array: np.ceil(array.real).astype(np.int64),
    lambda array: array.real > 0,
    lambda array: array + 1j * array,
    lambda array: array.astype(str),
    lambda array: array[None],
    lambda array: array.ravel()[:1],
    lambda array: array.ravel()[:0],
    lambda array: array.ravel()[0],
    lambda array: np.ma.array(array, mask=True),
    lambda array: [array.tolist(), []],
    lambda _: None,
    lambda _: "text",
]
ODD_NUMBERS = [np.nan, np.inf, -np.inf, -1.0, 0.0, -0.0, 1e300, 5e-324]
FIELDS = {
    "n_users": 2, "n_antennas": 4, "bandwidth_mhz": 20, "bs_power_dbm": 33, "min_sensing_sinr_db": 10,
    "cloud_distance_m": 90, "target_angle_deg": 10, "weights": 2, "cycles_per_bit": 200, "slot_ms": 2,
    "target_speed_mps": 3, "fading_speed_mps": 1,
}  # fmt: skip
NUMBER_TYPES = [int, float, str, np.int8, np.uint64, np.float32, np.array, Fraction, Decimal, bool, complex]


class Oddities:
    """Makes arguments odd, and remembers whether that may have made one invalid."""

    def __init__(self, data):
        self.draw, self.valid = data.draw, True

    def pick(self, choices):
        return self.draw(st.sampled_from(choices))

    @np.errstate(all="ignore")  # only the product's warnings count
    def array(self, array):
        array, kind = np.array(array), self.draw(st.integers(0, 23))
        self.valid &= kind < 22
        if kind == 22 and array.size:
            array.flat[self.draw(st.integers(0, array.size - 1))] = self.pick(ODD_NUMBERS)
        elif kind == 23 and array.size:
            return self.pick(RESHAPED)(array)
        return self.pick(LAYOUTS)(array) if 12 < kind < 22 else array

    def scenario(self):
        name, fields = self.pick(list(FIELDS)), {"access": self.pick(["noma", "sdma"]), "min_sensing_sinr_db": 20}
        value = self.pick(NUMBER_TYPES[:3] * 8 + NUMBER_TYPES)(min(FIELDS[name], 127))
        fields[name] = self.pick([value] * 80 + [None, [], *ODD_NUMBERS])
        ways = [Scenario, Scenario.model_construct, Scenario().replace, lambda **it: Scenario().model_copy(update=it)]
        scenario = self.pick(ways)(**fields)
        assert scenario == Scenario(**fields)
        assert type(scenario.bandwidth_mhz) is float and type(scenario.n_users) is int
        return scenario

    def channels(self, scenario, n_slots):
        drawn = Channels.draw(scenario, n_slots, seed=self.draw(st.integers(0, 99)))
        fields = {name: values for name, values in vars(drawn).items() if values is not None}
        way = self.pick(["class", "replace", "from_arrays", "in place"])
        if way != "from_arrays" and self.draw(st.booleans()):
            fields["demand_mbps"] = np.full((*drawn.batch_shape, scenario.n_users), self.pick([0.0, 70.0, np.inf]))
            fields["budget_w"] = np.full(drawn.batch_shape, 0.9 * scenario.bs_power_w)
        if way == "in place":
            channels = Channels(**{name: np.array(values) for name, values in fields.items()})
            getattr(channels, self.pick(list(fields))).flat[0] = self.pick(ODD_NUMBERS)
            self.valid = False
            return channels
        fields = {name: self.array(values) for name, values in fields.items()}
        if way == "from_arrays":
            return Channels.from_arrays(scenario, **fields)
        return Channels(**fields) if way == "class" else replace(drawn, **fields)


def plain_slot(scenario, channels, shape, index):
    """One slot in contiguous arrays of double precision."""
    users, antennas, echoes = (scenario.n_users,), (scenario.n_antennas,), (scenario.n_clutter + 1,)
    sizes = {"uplink": users + antennas, "cloud": antennas, "angles_deg": echoes, "echo_gain": echoes, "budget_w": ()}
    sizes["energy_j"] = ()
    fields = {}
    for name, values in vars(channels).items():
        if values is not None:
            kind = complex if name in ("uplink", "cloud", "echo_gain") else float
            fields[name] = np.array(np.broadcast_to(values, shape + sizes.get(name, users))[index], kind)
    return Channels(**fields)


def assert_is_reference(scenario, channels, decision, outcome):
    """The links by the dense equations, and all the rest as for plain arrays."""
    shape = np.shape(outcome["rate_mbps"])
    for index in np.ndindex(shape):
        slot = plain_slot(scenario, channels, shape, index)
        beam = np.array(np.broadcast_to(decision.beam, (*shape, scenario.n_antennas))[index], complex)
        share = np.array(np.broadcast_to(decision.bs_share, (*shape, scenario.n_users))[index], float)
        limit_w = None if decision.cpu_limit_w is None else float(np.broadcast_to(decision.cpu_limit_w, shape)[index])
        for name, expected in vars(simulate(scenario, slot, Decision(beam, share, limit_w))).items():
            assert np.isfinite(expected).all() and (name == "sensing_sinr_db" or np.all(expected >= 0))
            np.testing.assert_allclose(np.asarray(outcome[name])[index], expected, rtol=1e-9, atol=1e-9)
        if max(abs(slot.echo_gain).max(), abs(slot.uplink).max()) < 1e-2:  # the dense inverses lose no digits
            uplink, sensing, cloud = reference.sinrs(scenario, slot, beam)
            rates_mbps = scenario.bandwidth_mhz * np.log2(1 + np.append(uplink, cloud))
            found_mbps = np.append(outcome["uplink_rate_mbps"][index], outcome["cloud_link_mbps"][index])
            np.testing.assert_allclose(found_mbps, rates_mbps, rtol=1e-6, atol=1e-6)
            assert outcome["sensing_sinr_db"][index] == pytest.approx(10 * np.log10(max(sensing, 1e-10)), abs=1e-5)


def simulating(odd, scenario):
    channels, rng = odd.channels(scenario, odd.pick([None, 1, 3])), np.random.default_rng(odd.pick(range(9)))
    beam = rng.normal(size=2 * scenario.n_antennas).view(complex)
    beam *= np.sqrt(0.8 * scenario.bs_power_w) / np.linalg.norm(beam)
    limit_w = odd.array(0.05) if odd.pick([False, True]) else None
    decision = Decision(odd.array(beam), odd.array(rng.random(scenario.n_users)), limit_w)
    assert_is_reference(scenario, channels, decision, vars(simulate(scenario, channels, decision)))
    pattern = beampattern(scenario, channels, decision.beam, odd.array([0.0, 20.0]))
    assert ((pattern >= 0) & (pattern <= 1)).all()


def solving(odd, scenario):
    name, options = odd.pick([
        *[("optimum", {}), ("heuristic", {}), ("structured-search", {"tries": np.int8(20)}), ("random", {})] * 4,
        ("wmmse", {"max_iterations": "2"}),
        ("bs-only", {"tolerance": np.float32(0.1)}),
    ])  # fmt: skip
    channels, mode = odd.channels(scenario, None), "partial" if name == "wmmse" else odd.pick(["partial", "binary"])
    solution = baselines.solve(name, scenario, channels, mode, **options)
    assert_is_reference(scenario, channels, solution.decision, vars(solution.outcome))
    again = baselines.solve(name, scenario, plain_slot(scenario, channels, (), ()), mode, **options)
    assert solution.outcome.rate_mbps == again.outcome.rate_mbps


def stepping(odd, scenario):
    beam, n_envs = odd.pick(["antenna", "subspace", "structured"]), odd.pick([None, np.int8(2)])
    keywords = {"scenario": scenario, "beam": beam, "observation": "structured" if beam == "structured" else "full"}
    way, env_id, options = odd.pick(["drawn", "replayed", "given"]), odd.pick(IDS), None
    if way == "replayed":
        keywords["channels"] = odd.channels(scenario, odd.pick([None, 1, 3]))
    if way == "given":
        options = {"channels": odd.channels(scenario, n_envs)}
    env = (gym.make_vec(env_id, n_envs, **keywords) if n_envs else gym.make(env_id, **keywords)).unwrapped
    observation = env.reset(seed=0, options=options)[0]
    for step in range(2):
        assert np.isfinite(observation).all()
        action = odd.array(np.random.default_rng(step).uniform(-1.2, 0.9, env.action_space.shape))
        channels, decision = env.channels, env.decode(action)
        observation, reward, _, _, info = env.step(action)
        assert np.isfinite(reward).all()
        assert_is_reference(scenario, channels, decision, info)
    if beam == "antenna":
        action = baselines.make_policy("heuristic", env).predict(odd.array(observation))[0]
        assert abs(action).max() <= 1


@pytest.fixture
def typed_calls(monkeypatch):
    """An unchecked call with other types than its first would misread memory. Here it fails the test."""

    def typed(each):
        def call(*arguments):
            result = each(*arguments)
            assert each._checked.signatures == [tuple(map(numba.typeof, arguments))], each.__name__
            return result

        return call

    monkeypatch.setattr(
        entry, "unchecked", property(typed, lambda each, call: vars(each).update(unchecked=call)), False
    )


def test_odd_input_gives_the_reference_result_or_an_input_error(typed_calls):
    assert numba.config.BOUNDSCHECK
    accepted, deadline = [], time.monotonic() + 60 * float(os.environ.get("JCSMC_FUZZ_MINUTES", "0"))

    def example(data):
        odd = Oddities(data)
        with suppress(InputError):
            scenario = odd.scenario()
            try:
                odd.pick([simulating, solving, stepping])(odd, scenario)
                accepted.append(odd.valid)
            except InputError as error:
                assert not odd.valid, error

    for round_seed in count():
        seed(round_seed)(settings(max_examples=400, phases=[Phase.generate])(given(st.data())(example)))()
        if time.monotonic() > deadline:
            break
    print(f"{400 * (round_seed + 1):,} examples, of which {len(accepted):,} were accepted")
    assert accepted.count(True) > 50 and accepted.count(False) > 5


@pytest.mark.parametrize(
    ("name", "value"),
    [("user_distance_m", np.nan), ("uplink", np.nan), ("weights", -1), ("demand_mbps", -1), ("budget_w", -1)],
)
def test_a_bad_value_is_named_wherever_channels_enter(name, value):
    scenario = Scenario()
    good = replace(Channels.draw(scenario), demand_mbps=np.ones(3), budget_w=np.array(1.0))
    bad = replace(good, **{name: np.full(getattr(good, name).shape, value)})
    for use in (
        lambda: simulate(scenario, bad, Decision(np.zeros(8), np.ones(3))),
        lambda: baselines.solve("optimum", scenario, bad),
        lambda: baselines.upper_bound(scenario, bad),
        lambda: gym.make(IDS[0], channels=bad),
        lambda: gym.make(IDS[0]).reset(options={"channels": good, "estimate": bad}),
    ):
        with pytest.raises(InputError, match=f"{name}: expected"):
            use()
