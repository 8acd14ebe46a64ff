"""The slots of a sweep, in each system and at each value."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from baselines.evaluation import choices
from baselines.evaluation.channel_changes import check_effect_of_systems, check_effect_on_channels, have_same_fading
from baselines.evaluation.columns import ChosenColumns
from baselines.evaluation.evaluation_set import EvaluationSet, true_slots
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.systems import (
    System,
    Variant,
    is_argument,
    naming_system,
)
from baselines.experiments.curve_draws import (
    SlotsBySystem,
)
from baselines.experiments.swept_field import Variants
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.beamforming.feasibility import warn_if_infeasible
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelsLike, Recording, open_recording
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.errors import warn


class Setup(NamedTuple):
    """What all policies share, before a system has changed it and before the field is set to any value."""

    scenario: Scenario
    system: EnvOptions
    recording: Recording | None  # to replay
    function: CallableRef | None  # draws the channels

    def options_of(self, variant: Variant) -> EnvOptions:
        return choices.options_of_variant(variant, self.scenario, self.system)


class SlotRequest(NamedTuple):
    """The arguments of `agents.sweep` that choose the slots."""

    draws: int
    seed: int
    episode_slots: int | None
    channels: ChannelsLike

    def choose_channels(self, groups: list[PolicyGroup], scenario: Scenario, system: EnvOptions) -> Setup:
        links_slots = describe_stages(scenario, system).links_slots
        if self.episode_slots is not None:
            draw_slots = self.episode_slots
        elif links_slots:
            draw_slots = EPISODE_SLOTS
        else:
            draw_slots = 1
        recording = choices.choose_channels(groups, scenario, self.channels, self.draws * draw_slots)
        function = choices.choose_function(groups, self.channels)
        return Setup(scenario, system, recording, function)

    def choose_slots(
        self, groups: list[PolicyGroup], variants: Variants, setup: Setup, columns: ChosenColumns
    ) -> SlotsBySystem:
        """At each value, the draws of all systems are as long as any system needs, so that they can be paired."""
        slots_by_system: SlotsBySystem = {label: [] for label in variants}
        for x in next(iter(variants.values())):
            one_slots = {}
            for label, by_value in variants.items():
                with naming_system(label):
                    one_slots[label] = self._one_slot(by_value[x], setup, columns)
            draw_slots = max(self._draw_slots(groups, one_slot) for one_slot in one_slots.values())
            for label, one_slot in one_slots.items():
                slots_by_system[label].append((x, self._with_all_draws(groups, one_slot, draw_slots)))
        return slots_by_system

    def _one_slot(self, variant: Variant, setup: Setup, columns: ChosenColumns) -> EvaluationSet:
        """The set of one system at one value, before its draws have a length."""
        one_slot = EvaluationSet(
            variant.scenario,
            n_slots=1,
            seed=self.seed,
            system=setup.options_of(variant),
            episode_slots=self.episode_slots,
            function=setup.function,
            columns=columns.own,
            sensing_columns=columns.sensing,
        )
        if setup.recording is None:
            return one_slot
        # It is read anew, with the geometry at this value.
        recording = open_recording(variant.scenario, setup.recording.file or setup.recording)
        assert recording is not None
        return replace(one_slot, channels=recording.block("test"))

    def _with_all_draws(self, groups: list[PolicyGroup], one_slot: EvaluationSet, draw_slots: int) -> EvaluationSet:
        """The set with an episode for each draw."""
        if one_slot.channels is not None and self.draws * draw_slots > len(one_slot.channels):
            raise InputError(
                f"draws: {self.draws} of {draw_slots} slots asked for, but the channels hold {len(one_slot.channels)} "
                "for test; expected fewer draws or more channels"
            )
        eval_set = replace(one_slot, n_slots=self.draws * draw_slots, episode_slots=draw_slots)
        eval_set.warn_if_short()
        choices.warn_if_past_training(groups, eval_set)
        return eval_set

    def _draw_slots(self, groups: list[PolicyGroup], one_slot: EvaluationSet) -> int:
        """The length of a draw, which is one slot or, where slots are linked, one episode."""
        if self.episode_slots is not None:
            return self.episode_slots
        draw_slots = choices.choose_episode_slots(groups, one_slot)
        if draw_slots is None:
            draw_slots = 1
        # Replayed slots are shared among the draws, unless there is a state. That starts anew in each episode, so a
        # shorter episode would give another result.
        if one_slot.channels is not None and not one_slot.stages.links_slots:
            available_slots = len(one_slot.channels) // self.draws
            return max(min(draw_slots, available_slots), 1)
        return draw_slots


def check_slots(field: str, systems: Sequence[System], slots_by_system: SlotsBySystem) -> None:
    """Refuse changes that the user's channels ignore, and warn of systems with other fading or no feasible slot."""
    eval_sets = {label: [eval_set for _, eval_set in slots] for label, slots in slots_by_system.items()}
    check_effect_of_systems(systems, [of_system[0] for of_system in eval_sets.values()])
    first_label = systems[0].label
    for system in systems:
        own = eval_sets[system.label]
        if field not in system.fields and not is_argument(field):
            check_effect_on_channels(field, own)
        if system.label != first_label and not all(map(have_same_fading, own, eval_sets[first_label])):
            warn(f"{system.label}: its fading is not that of {first_label}, so their difference is less precise")
        episodes = (episode for eval_set in own for episode in eval_set.episodes)
        warn_if_infeasible(true_slots(episodes))
