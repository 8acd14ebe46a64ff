"""Odd values, types and memory layouts give the reference result or an `InputError`, and nothing else.

conftest.py turns on the kernels' bounds checks. `JCSMC_FUZZ_MINUTES=20 pytest -k odd_input` goes on with
new seeds for that long.
"""

import os
import time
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

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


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
# These may change the values or the shape, so they may be refused.
CONVERSIONS = [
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


def model_copy(**fields):
    return Scenario().model_copy(update=fields)


class Oddities:
    """Makes arguments odd, and remembers whether that may have made one invalid."""

    def __init__(self, data):
        self.draw = data.draw
        self.valid = True

    def pick(self, choices):
        """One of the choices. A choice that is listed several times is picked more often."""
        return self.draw(st.sampled_from(choices))

    @np.errstate(all="ignore")  # only the product's warnings count
    def array(self, values):
        array = np.array(values)
        change = self.pick(["none"] * 13 + ["layout"] * 9 + ["odd number", "conversion"])
        if change == "none":
            return array
        if change == "layout":
            return self.pick(LAYOUTS)(array)

        self.valid = False
        if array.size == 0:
            return array
        if change == "conversion":
            return self.pick(CONVERSIONS)(array)
        odd_number = self.pick(ODD_NUMBERS)
        array.flat[self.draw(st.integers(0, array.size - 1))] = odd_number
        return array

    def scenario(self):
        name = self.pick(list(FIELDS))
        fields = {"access": self.pick(["noma", "sdma"]), "min_sensing_sinr_db": 20}
        number_type = self.pick([int, float, str] * 8 + NUMBER_TYPES)
        value = number_type(min(FIELDS[name], 127))  # so that it fits into an int8
        fields[name] = self.pick([value] * 80 + [None, [], *ODD_NUMBERS])
        make = self.pick([Scenario, Scenario.model_construct, Scenario().replace, model_copy])
        scenario = make(**fields)
        assert scenario == Scenario(**fields)
        assert type(scenario.bandwidth_mhz) is float
        assert type(scenario.n_users) is int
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
            odd_number = self.pick(ODD_NUMBERS)
            changed = getattr(channels, self.pick(list(fields)))
            changed.flat[0] = odd_number
            self.valid = False
            return channels
        odd_fields = {name: self.array(values) for name, values in fields.items()}
        if way == "from_arrays":
            return Channels.from_arrays(scenario, **odd_fields)
        if way == "class":
            return Channels(**odd_fields)
        return replace(drawn, **odd_fields)


def plain_copy(values, shape, index, dtype):
    """One slot's part of values that broadcast to the shape, as a contiguous array."""
    return np.array(np.broadcast_to(values, shape)[index], dtype)


def plain_slot(scenario, channels, batch_shape, index):
    """One slot in contiguous arrays of double precision."""
    n_echoes = scenario.n_clutter + 1
    shapes = {
        "uplink": (scenario.n_users, scenario.n_antennas),
        "cloud": (scenario.n_antennas,),
        "angles_deg": (n_echoes,),
        "echo_gain": (n_echoes,),
        "budget_w": (),
        "energy_j": (),
    }
    fields = {}
    for name, values in vars(channels).items():
        if values is None:
            continue
        dtype = complex if name in ("uplink", "cloud", "echo_gain") else float
        shape = shapes.get(name, (scenario.n_users,))
        fields[name] = plain_copy(values, batch_shape + shape, index, dtype)
    return Channels(**fields)


def plain_decision(scenario, decision, batch_shape, index):
    """One slot's decision in contiguous arrays of double precision."""
    beam = plain_copy(decision.beam, (*batch_shape, scenario.n_antennas), index, complex)
    bs_share = plain_copy(decision.bs_share, (*batch_shape, scenario.n_users), index, float)
    if decision.cpu_limit_w is None:
        return Decision(beam, bs_share)
    return Decision(beam, bs_share, float(plain_copy(decision.cpu_limit_w, batch_shape, index, float)))


def assert_is_reference(scenario, channels, decision, outcome):
    """Each slot's outcome must be that for plain arrays, and its links must be those of the dense equations."""
    batch_shape = np.shape(outcome["rate_mbps"])
    for index in np.ndindex(batch_shape):
        slot = plain_slot(scenario, channels, batch_shape, index)
        slot_decision = plain_decision(scenario, decision, batch_shape, index)
        found = {}
        for name, expected in vars(simulate(scenario, slot, slot_decision)).items():
            assert np.isfinite(expected).all()
            if name != "sensing_sinr_db":
                assert np.all(expected >= 0)
            found[name] = np.asarray(outcome[name])[index]
            np.testing.assert_allclose(found[name], expected, rtol=1e-9, atol=1e-9)

        strongest = max(abs(slot.echo_gain).max(), abs(slot.uplink).max())
        if strongest < 1e-2:  # the dense inverses lose no digits
            assert_links_are_dense(scenario, slot, slot_decision.beam, found)


def assert_links_are_dense(scenario, slot, beam, found):
    uplink, sensing, cloud = reference.sinrs(scenario, slot, beam)
    expected_mbps = scenario.bandwidth_mhz * np.log2(1 + np.append(uplink, cloud))
    found_mbps = np.append(found["uplink_rate_mbps"], found["cloud_link_mbps"])
    np.testing.assert_allclose(found_mbps, expected_mbps, rtol=1e-6, atol=1e-6)
    assert found["sensing_sinr_db"] == pytest.approx(10 * np.log10(max(sensing, 1e-10)), abs=1e-5)


def simulating(odd, scenario):
    channels = odd.channels(scenario, odd.pick([None, 1, 3]))
    rng = np.random.default_rng(odd.pick(range(9)))
    beam = rng.normal(size=2 * scenario.n_antennas).view(complex)
    beam *= np.sqrt(0.8 * scenario.bs_power_w) / np.linalg.norm(beam)
    limit_w = None
    if odd.pick([False, True]):
        limit_w = odd.array(0.05)
    decision = Decision(odd.array(beam), odd.array(rng.random(scenario.n_users)), limit_w)
    assert_is_reference(scenario, channels, decision, vars(simulate(scenario, channels, decision)))

    pattern = beampattern(scenario, channels, decision.beam, odd.array([0.0, 20.0]))
    assert ((pattern >= 0) & (pattern <= 1)).all()


FAST_SOLVERS = [("optimum", {}), ("heuristic", {}), ("structured-search", {"tries": np.int8(20)}), ("random", {})]
SLOW_SOLVERS = [("wmmse", {"max_iterations": "2"}), ("bs-only", {"tolerance": np.float32(0.1)})]


def solving(odd, scenario):
    name, options = odd.pick(FAST_SOLVERS * 4 + SLOW_SOLVERS)
    channels = odd.channels(scenario, None)
    offloading = "partial"
    if name != "wmmse":
        offloading = odd.pick(["partial", "binary"])
    solution = baselines.solve(name, scenario, channels, offloading, **options)
    assert_is_reference(scenario, channels, solution.decision, vars(solution.outcome))

    plain_channels = plain_slot(scenario, channels, batch_shape=(), index=())
    again = baselines.solve(name, scenario, plain_channels, offloading, **options)
    assert solution.outcome.rate_mbps == again.outcome.rate_mbps


def stepping(odd, scenario):
    beam = odd.pick(["antenna", "subspace", "structured"])
    n_envs = odd.pick([None, np.int8(2)])
    source = odd.pick(["drawn", "replayed", "given"])
    env_id = odd.pick(IDS)
    keywords = {"scenario": scenario, "beam": beam, "observation": "full"}
    if beam == "structured":
        keywords["observation"] = "structured"
    if source == "replayed":
        keywords["channels"] = odd.channels(scenario, odd.pick([None, 1, 3]))
    reset_options = None
    if source == "given":
        reset_options = {"channels": odd.channels(scenario, n_envs)}
    if n_envs is None:
        env = gym.make(env_id, **keywords).unwrapped
    else:
        env = gym.make_vec(env_id, n_envs, **keywords).unwrapped

    observation, _ = env.reset(seed=0, options=reset_options)
    for step in range(2):
        assert np.isfinite(observation).all()
        action = odd.array(np.random.default_rng(step).uniform(-1.2, 0.9, env.action_space.shape))
        channels = env.channels
        decision = env.decode(action)
        observation, reward, _, _, info = env.step(action)
        assert np.isfinite(reward).all()
        assert_is_reference(scenario, channels, decision, info)

    if beam == "antenna":
        action, _ = baselines.make_policy("heuristic", env).predict(odd.array(observation))
        assert abs(action).max() <= 1


@pytest.fixture
def typed_calls(monkeypatch):
    """An unchecked call with other types than its first would misread memory. Here it fails the test."""

    def get_unchecked(self):
        def call(*arguments):
            result = self(*arguments)
            types = tuple(map(numba.typeof, arguments))
            assert self._checked.signatures == [types], self.__name__
            return result

        return call

    def set_unchecked(self, function):
        vars(self)["unchecked"] = function

    monkeypatch.setattr(entry, "unchecked", property(get_unchecked, set_unchecked), raising=False)


EXAMPLES_PER_ROUND = 400


@pytest.mark.filterwarnings("ignore:No beam meets")
def test_odd_input_gives_the_reference_result_or_an_input_error(typed_calls):
    assert numba.config.BOUNDSCHECK
    deadline = time.monotonic() + 60 * float(os.environ.get("JCSMC_FUZZ_MINUTES", "0"))
    accepted = []  # for each example that was not refused, whether it was certain to be valid

    def example(data):
        odd = Oddities(data)
        try:
            scenario = odd.scenario()
        except InputError:
            return
        use = odd.pick([simulating, solving, stepping])
        try:
            use(odd, scenario)
        except InputError as error:
            assert not odd.valid, error
        else:
            accepted.append(odd.valid)

    for round_seed in count():

        @seed(round_seed)
        @settings(max_examples=EXAMPLES_PER_ROUND, phases=[Phase.generate])
        @given(st.data())
        def one_round(data):
            example(data)

        one_round()
        if time.monotonic() > deadline:
            break
    print(f"{EXAMPLES_PER_ROUND * (round_seed + 1):,} examples, of which {len(accepted):,} were accepted")
    assert accepted.count(True) > 50
    assert accepted.count(False) > 5


@pytest.mark.parametrize(
    ("name", "value"),
    [("user_distance_m", np.nan), ("uplink", np.nan), ("weights", -1), ("demand_mbps", -1), ("budget_w", -1)],
)
def test_a_bad_value_is_named_wherever_channels_enter(name, value):
    scenario = Scenario()
    good = replace(Channels.draw(scenario), demand_mbps=np.ones(3), budget_w=np.array(1.0))
    bad_values = np.full(getattr(good, name).shape, value)
    bad = replace(good, **{name: bad_values})
    for use in (
        lambda: simulate(scenario, bad, Decision(np.zeros(8), np.ones(3))),
        lambda: baselines.solve("optimum", scenario, bad),
        lambda: baselines.upper_bound(scenario, bad),
        lambda: gym.make(IDS[0], channels=bad),
        lambda: gym.make(IDS[0]).reset(options={"channels": good, "estimate": bad}),
    ):
        with pytest.raises(InputError, match=f"{name}: expected"):
            use()
