"""All that an env is made with, checked, and the choice of an engine's parts from it."""

from dataclasses import dataclass
from inspect import getattr_static
from numbers import Integral
from typing import Self

from jcsmc_gym import limits
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.channel_function import check_function
from jcsmc_gym.envs.engine import Dynamics, Engine
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions, check_same_problem
from jcsmc_gym.envs.recording import ChannelsLike, Recording, open_recording
from jcsmc_gym.envs.reward import reward_for
from jcsmc_gym.envs.simulator import OwnChannels, Simulator
from jcsmc_gym.envs.spaces import actions_for, observations_for
from jcsmc_gym.envs.vector_simulator import VectorSimulator
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.sizes import slot_values
from jcsmc_gym.slot_batches import to_slot_arrays


def most_envs(scenario: Scenario, options: EnvOptions) -> int:
    """The number of envs that fit into one batch, with their extensions' entries. It is 0 if even one is too large."""
    return _most_envs_with(scenario, _measured_entries(scenario, options))


def check_envs(scenario: Scenario, options: EnvOptions, n_envs: int, name: str) -> None:
    """Refuse a batch that is too large, or whose extensions do not fit its episodes."""
    _check_size(scenario, _declared_entries(scenario, options), n_envs, name)  # first, since measuring runs a few envs
    _check_size(scenario, _measured_entries(scenario, options), n_envs, name)
    if options.one_slot_episodes and describe_stages(scenario, options).links_slots:
        raise InputError(
            "one_slot_episodes: an extension keeps a state, so an action may affect later slots. If none does, set "
            "links_slots = False in its class. Otherwise use JCSMC-Partial-v0 or JCSMC-Binary-v0 with "
            "beam='structured' and observation='structured'"
        )


def _declared_entries(scenario: Scenario, options: EnvOptions) -> int:
    """The entries of one env's action that the user's extensions show before they have run."""
    n_entries = 0
    for ref in options.extensions:
        for attribute, n_copies in (("action_size", 1), ("user_action_size", scenario.n_users)):
            size = getattr_static(ref.value, attribute, 0)  # a property may work only after a reset
            if isinstance(size, Integral) and 0 < int(size) <= limits.EXTENSION_ENTRIES:  # others get their own error
                n_entries += n_copies * int(size)
    return n_entries


def _measured_entries(scenario: Scenario, options: EnvOptions) -> int:
    """The entries that the user's extensions add to one env's action and observation together."""
    if not options.extensions:
        return 0
    n_entries = 0
    for extension in describe_stages(scenario, options).extensions:
        n_entries += extension.action_entries.total(scenario.n_users)
        n_entries += extension.observed_entries.total(scenario.n_users)
    return n_entries


def _most_envs_with(scenario: Scenario, n_entries: int) -> int:
    slots_held = 1 + scenario.csi_delay_slots
    return limits.BATCH_VALUES // (slots_held * slot_values(scenario) + n_entries)


def _check_size(scenario: Scenario, n_entries: int, n_envs: int, name: str) -> None:
    most = _most_envs_with(scenario, n_entries)
    if n_envs <= most:
        return
    sizes = "this many antennas, users, clutter sources and slots of CSI delay"
    if n_entries:
        sizes = f"this scenario and the {n_entries:,} entries that extensions add to each env"
    raise InputError(f"{name}: {n_envs:,} is past the limit of {most:,} for {sizes}; use fewer envs or smaller ones")


@dataclass(frozen=True)
class EnvConfig:
    """Channels come from the `recording` or the user's `function`; with neither, from the scenario's fading."""

    scenario: Scenario
    options: EnvOptions
    recording: Recording | None = None
    function: CallableRef | None = None

    @classmethod
    def load(cls, scenario: Scenario | Source | None, options: EnvOptions, channels: ChannelsLike) -> Self:
        """Load and check the arguments of an env."""
        if scenario is None:
            scenario = Scenario()
        scenario = Scenario.load(scenario)
        check_same_problem(scenario, options)
        recording = open_recording(scenario, channels)
        function = CallableRef.of(channels)
        if function is not None:
            check_function(function, scenario)
        if options.random_start and recording is None:
            raise InputError("random_start: it picks among replayed slots; expected channels too")
        return cls(scenario, options, recording, function)

    def simulator(self, n_envs: int | None) -> Simulator:
        """A simulator for a batch of envs, or with None for a single env."""
        if n_envs is None:
            check_envs(self.scenario, self.options, 1, "num_envs")
            return Simulator(self.scenario, self.options, self._own_channels())
        n_envs = limits.check_count("num_envs", n_envs, limits.ENVS)
        check_envs(self.scenario, self.options, n_envs, "num_envs")
        return VectorSimulator(self.scenario, self.options, self._own_channels(), n_envs)

    def engine(self, simulator: Dynamics, actions: ActionMapping | None = None) -> Engine:
        """An engine with the parts that the options ask for, unless another action mapping is given."""
        if actions is None:
            actions = actions_for(self.scenario, self.options)
        observations = observations_for(self.scenario, self.options)
        return Engine(simulator, actions, observations, reward_for(self.scenario, self.options))

    def _own_channels(self) -> OwnChannels:
        if self.recording is None:
            return self.function
        return to_slot_arrays(self.scenario, self.recording.block("training"))
