"""A seeded set of slots, cut into episodes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines.evaluation.columns import UserColumns
from baselines.workers.fingerprint import fingerprint
from jcsmc_gym import Channels, InputError, Scenario, limits
from jcsmc_gym.beamforming.feasibility import is_feasible
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.family import Family
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.dynamics.fading import slot_correlation
from jcsmc_gym.envs.channel_function import draw_with
from jcsmc_gym.envs.env_config import most_envs
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.problem import problem_of
from jcsmc_gym.envs.simulator import EPISODE_SLOTS, Simulator
from jcsmc_gym.envs.stages.stack import StageStack
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.receiver import silenced
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.seeds import derive_seed
from jcsmc_gym.slot_batches import to_channels, to_slot_arrays

_SHORT_EPISODE_SLOTS = 10  # where slots are independent, episodes are only units of work
_BATCH_EPISODES = 200  # the most that run side by side
_FAMILY_BATCH_EPISODES = 16  # of one scenario, and so only for validation, which has no intervals
_DEADLINES_AN_EPISODE = 5  # an episode lasts at least this many of the longest deadline
_PLAIN = EnvOptions()
# Besides its own seed, an episode has one for its scenario and one for a user's channel function.
_SCENARIO_SEED = 1
_FUNCTION_SEED = 2


@dataclass(frozen=True)
class Episode:
    """All that is needed to simulate one episode or, if `is_batch`, several that run side by side as one job."""

    scenario: Scenario
    seed: int
    n_slots: int
    system: EnvOptions = _PLAIN
    channels: Channels | None = None  # to replay
    columns: UserColumns = ()
    shape: tuple[int, ...] = ()  # (episodes,) where they run side by side
    warm_up_slots: int = 0  # its first slots, in which the queues fill and nothing is counted
    longest_deadline_slots: int = 0  # of all episodes of its set, so that their records fit together
    sensing_columns: tuple[str, ...] = ()  # the keys of those to measure

    @property
    def is_batch(self) -> bool:
        return bool(self.shape)

    @cached_property
    def digest(self) -> str:
        """A digest of the channels that it replays."""
        return fingerprint(self.channels)[:16]

    def start(self, env_options: EnvOptions) -> Simulator:
        """A simulator at the episode's first slot. `env` is the system, with one policy's own options."""
        recorded = None
        if self.channels is not None:
            recorded = to_slot_arrays(self.scenario, self.channels)
        simulator = Simulator(self.scenario, env_options, recorded, self.shape)
        simulator.reset(np.random.default_rng(self.seed))
        return simulator

    def shortened(self) -> "Episode":
        """One episode for a quick trial of a policy: one slot, or enough for the first deadlines to pass."""
        n_slots = min(self.n_slots, 1 + self.longest_deadline_slots)
        shape = (1,) if self.is_batch else ()
        return replace(self, n_slots=n_slots, shape=shape, warm_up_slots=0)

    def idle_steps(self) -> Iterator[tuple[SlotBatch, Info]]:
        """Each slot with all users silent that can be, and what comes of sending nothing in it.

        Channels and arrivals do not depend on decisions, so these are the slots that every policy meets.
        """
        simulator = self.start(self.system)
        problem = simulator.problem
        for _ in range(self.n_slots):
            truth = simulator.now.truth
            if problem.users_can_be_silent(self.system):
                truth = silenced(truth)
            yield truth, simulator.step(problem.idle_decisions(truth, beam_share=0.0), truth)


@dataclass(frozen=True)
class EvaluationSet:
    """The slots on which policies are compared: drawn from a seed, or a user's own in order."""

    scenario: Scenario
    n_slots: int
    seed: int = 0
    purpose: str = "test"  # each purpose has slots of its own, even with the same seed
    system: EnvOptions = _PLAIN  # the options that all policies share: the extensions of any kind, and the reward
    channels: Channels | None = None
    episode_slots: int | None = None
    family: Family | None = None  # each episode then has a scenario from it, completed by `scenario`
    function: CallableRef | None = None  # draws the channels
    columns: UserColumns = ()
    sensing_columns: tuple[str, ...] = ()  # the keys of those to measure
    other_deadline_slots: int = 0  # the longest of the systems that it is compared with, so that the same slots count

    kept_references: dict[Any, Any] = field(
        default_factory=dict, init=False, compare=False
    )  # for the reference to reuse

    def __post_init__(self) -> None:
        limits.check_count("n_slots", self.n_slots, limits.SLOTS)
        limits.check_seed(self.seed)
        if self.episode_slots is not None:
            limits.check_count("episode_slots", self.episode_slots, limits.SLOTS)
        if self.channels is not None and self.family is not None:
            raise InputError("family: replayed channels are of one scenario; expected either channels or a family")
        if self.channels is not None and self.n_slots > len(self.channels):
            raise InputError(
                f"n_slots: {self.n_slots} asked for, but the channels hold {len(self.channels)} for {self.purpose}"
            )

    @cached_property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The one scenario, or a sample that covers the family's extremes."""
        if self.family is None:
            return (self.scenario,)
        return self.family.extremes(self.scenario)

    @property
    def stages(self) -> StageStack:
        """The workload, the user's extensions and power control, as far as the system has them."""
        return describe_stages(self.scenarios[0], self.system)

    @property
    def has_perfect_csi(self) -> bool:
        return all(map(has_perfect_csi, self.scenarios)) and not self.stages.changes_estimate

    @property
    def reward_scale_mbps(self) -> float | None:
        """The rate by which a built-in reward divides what is earned or the queues' cost. None if it has neither."""
        reward = self.system.reward
        if reward is None or (self.system.queues and not isinstance(reward, CallableRef)):
            problem = problem_of(self.system)
            return float(np.mean([problem.reward_scale_mbps(scenario) for scenario in self.scenarios]))
        return None

    @property
    def independent(self) -> bool:
        """Whether no slot says anything about the next."""
        if self.family is not None:
            return self.length == 1
        if self.function is not None:
            return not self.stages.links_slots
        if self.channels is not None:
            return False
        return not (self.stages.links_slots or _has_memory(self.scenario) or _drawn_once(self.scenario))

    @property
    def clustered(self) -> bool:
        """Whether an episode keeps one geometry or fade, so that violations may fill all of it."""
        if self.family is not None or any(each.links_slots for each in self.stages.extensions):
            return self.length > 1
        if self.channels is not None or self.function is not None:
            return False
        correlation_over_episode = abs(slot_correlation(self.scenario)) ** self.length
        return _drawn_once(self.scenario) or correlation_over_episode > 0.5

    @property
    def side_by_side(self) -> bool:
        """Whether episodes are simulated in batches. With deadlines, the statistics need many of them."""
        return self.longest_deadline_slots > 0

    @property
    def length(self) -> int:
        """The slots of an episode. The last episode has fewer, if they do not divide `n_slots`."""
        if self.episode_slots is not None:
            return self.episode_slots
        if self.family is not None and not self.stages.links_slots:
            return 1
        if self.family is None and self.independent:
            return _SHORT_EPISODE_SLOTS
        return self.linked_length

    @property
    def linked_length(self) -> int:
        """The usual length of an episode whose slots depend on each other."""
        return max(EPISODE_SLOTS, _DEADLINES_AN_EPISODE * self.longest_deadline_slots)

    @cached_property
    def longest_deadline_slots(self) -> int:
        """The longest in any of the scenarios, or 0 if the problem has no deadlines."""
        problem = problem_of(self.system)
        own_slots = max(problem.longest_deadline_slots(scenario) for scenario in self.scenarios)
        return max(own_slots, self.other_deadline_slots)

    @property
    def warm_up_slots(self) -> int:
        """The longest deadline, after which an episode's empty start is forgotten. Short episodes have less."""
        simulated_slots = min(self.length, self.n_slots)
        return min(self.longest_deadline_slots, simulated_slots // _DEADLINES_AN_EPISODE)

    def warn_if_short(self) -> str:
        """Warn if episodes are too short for the steady state or the return. Returns the warning, or an empty text."""
        deadline_slots = self.longest_deadline_slots
        if self.warm_up_slots < deadline_slots:
            needed_slots = _DEADLINES_AN_EPISODE * deadline_slots
            message = (
                f"Episodes of {min(self.length, self.n_slots):,} slots are too short for deadlines of up to "
                f"{deadline_slots:,} slots. Their warm-up has only {self.warm_up_slots:,}, so the results are not "
                f"those of the steady state. Use an episode_slots and an n_slots of at least {needed_slots:,} slots."
            )
        elif deadline_slots and self.n_slots < self.length:
            message = f"The return is that of only {self.n_slots:,} of an episode's {self.length:,} slots. Use more."
        else:
            return ""
        warn(message)
        return message

    def options_for(self, offloading: str) -> EnvOptions:
        """The options under which baselines are run."""
        return self.system.replace(offloading=offloading)

    def first_episode(self) -> Episode:
        """The first episode alone, without drawing the channels of the others."""
        one_episode = replace(self, n_slots=min(self.length, self.n_slots))
        return one_episode.episodes[0]

    def first_slot(self) -> Channels:
        """The true channels at the start of the first episode."""
        first = self.first_episode()
        channels = to_channels(first.start(self.system).now.truth)
        if first.is_batch:
            return channels[0]
        return channels

    @property
    def _batch_episodes(self) -> int:
        """The most episodes that run side by side. They share a scenario, and draw their channels together."""
        if not self.side_by_side or self.channels is not None or self.function is not None:
            return 1
        if self.family is None:
            n_fitting = most_envs(self.scenario, self.system)
            return max(min(_BATCH_EPISODES, n_fitting), 1)
        if self.purpose == "validation":
            return _FAMILY_BATCH_EPISODES
        return 1

    @cached_property
    def episodes(self) -> list[Episode]:
        """The jobs of running a policy. Where episodes run `side_by_side`, one item stands for up to 200 of them."""
        length = self.length
        most_episodes = self._batch_episodes
        episodes = []
        first_slot = 0
        while first_slot < self.n_slots:
            slots_left = self.n_slots - first_slot
            n_slots = min(length, slots_left)
            n_episodes = min(most_episodes, slots_left // n_slots)
            episodes.append(self._episode(first_slot // length, first_slot, n_slots, n_episodes))
            first_slot += n_slots * n_episodes
        if self.function is not None and len(episodes) > 1 and _begin_alike(*episodes[:2]):
            warn(
                f"channels: {self.function} gave the same slots twice, so intervals are too narrow and test slots "
                "may be training slots; draw from the rng that it is given"
            )
        return episodes

    def _episode(self, index: int, first_slot: int, n_slots: int, n_episodes: int) -> Episode:
        scenario = self._scenario_of(index)
        channels = None
        if self.function is not None:  # once and here, so that all policies get the same slots whatever it does
            rng = np.random.default_rng(derive_seed(self.seed, self.purpose, index, _FUNCTION_SEED))
            channels = draw_with(self.function, scenario, n_slots, rng)
        elif self.channels is not None:
            # Replay wraps around, so the slots that late estimates come from are put at the end.
            offsets = np.concatenate([np.arange(n_slots), np.arange(-scenario.csi_delay_slots, 0)])
            channels = self.channels[(first_slot + offsets) % len(self.channels)]
        return Episode(
            scenario=scenario,
            seed=derive_seed(self.seed, self.purpose, index),
            n_slots=n_slots,
            system=self.system,
            channels=channels,
            columns=self.columns,
            sensing_columns=self.sensing_columns,
            shape=(n_episodes,) if self.side_by_side else (),
            warm_up_slots=self.warm_up_slots,
            longest_deadline_slots=self.longest_deadline_slots,
        )

    def _scenario_of(self, index: int) -> Scenario:
        if self.family is None:
            return self.scenario
        rng = np.random.default_rng(derive_seed(self.seed, self.purpose, index, _SCENARIO_SEED))
        return self.family.draw(self.scenario, rng)


def feasible_slots(episode: Episode) -> NDArray[np.bool_]:
    """Which of the episode's slots are feasible, without solving them. All count if that depends on the policy."""
    if describe_stages(episode.scenario, episode.system).decides_feasibility:
        return np.ones(episode.n_slots, bool)
    return np.concatenate([is_feasible(truth) for truth in true_slots([episode])])


def true_slots(episodes: Iterable[Episode]) -> Iterator[SlotBatch]:
    """The slots of the `idle_steps`, simulated only as far as they are asked for."""
    for episode in episodes:
        for truth, _ in episode.idle_steps():
            yield truth


def _begin_alike(first: Episode, second: Episode) -> bool:
    assert first.channels is not None and second.channels is not None
    return np.array_equal(first.channels.uplink[0], second.channels.uplink[0])


def _has_memory(scenario: Scenario) -> bool:
    """Whether a slot's fading or its estimate depends on earlier slots."""
    return scenario.fading_speed_mps is not None or bool(scenario.csi_delay_slots)


def _drawn_once(scenario: Scenario) -> bool:
    """Whether anything is drawn once an episode."""
    ranges = [value for name, value in scenario if "_range" in name and value is not None]
    has_line_of_sight = scenario.rician_k_db is not None
    return bool(ranges or scenario.target_speed_mps or scenario.random_reflection_phases or has_line_of_sight)
