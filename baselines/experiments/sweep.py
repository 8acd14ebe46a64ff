"""Any policies against any scenario field or argument of an extension, in one system or in several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from baselines.evaluation import choices
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.one_system import check_alike, check_one_system
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.recognise import to_groups
from baselines.evaluation.reference import Reference
from baselines.evaluation.systems import (
    ONLY_SYSTEM,
    Extensions,
    System,
    check_row_labels,
    naming_system,
    row_label,
    warn_of_inherited_fields,
)
from baselines.evaluation.training_range import warn_if_outside
from baselines.experiments.curve_draws import (
    Curve,
    SlotsBySystem,
    SlotsByValue,
    in_system,
    policy_draws,
    reference_draws,
    reference_series,
)
from baselines.experiments.journal import Draw, JsonObject
from baselines.experiments.study import Study, run_study
from baselines.experiments.sweep_method import PrintedColumn, SweepMethod
from baselines.experiments.sweep_slots import Setup, SlotRequest, check_slots
from baselines.experiments.sweep_styles import styled_by_policy, styled_by_system
from baselines.experiments.swept_field import Variants, axis_label, check_one_problem, variants_of
from baselines.workers.pool import Pool
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.errors import warn
from jcsmc_gym.plots.curves import RATE_LABEL, FigureSpec, reward_label

Curves = Mapping[str, Curve]  # those of one label, by system


class SweepPlan(NamedTuple):
    """Everything about a sweep that is decided before it runs."""

    study: Study
    settings: JsonObject  # which stored draws must share with it
    printed_columns: Mapping[str, PrintedColumn]  # by metric


class Sweep(NamedTuple):
    """The arguments of `agents.sweep` that say what is measured."""

    field: str
    values: Sequence[object]
    offloading: str | None
    draws: int
    seed: int
    channels: ChannelsLike
    system: dict[str, Any]  # the reward, power_control and extensions
    episode_slots: int | None = None
    systems: Sequence[System] = (ONLY_SYSTEM,)
    columns: object = ()
    optimum: bool = True
    reference: Reference = Reference()

    @property
    def has_systems(self) -> bool:
        return self.systems[0].label != ONLY_SYSTEM.label

    def variants(self, scenario: Scenario, extensions: Extensions) -> Variants:
        """The scenario and the extensions of each system at each value."""
        limits.check_count("draws", self.draws, limits.DRAWS)
        limits.check_count("values times draws", len(self.values) * self.draws, 100 * limits.DRAWS)
        if self.episode_slots is not None:
            limits.check_count("episode_slots", self.episode_slots, limits.SLOTS)
        return variants_of(self.field, self.values, self.systems, scenario, extensions)

    def plan(
        self, groups: list[PolicyGroup], trained: Mapping[str, Curves], given_scenario: Scenario | Source | None
    ) -> SweepPlan:
        """Choose the systems and the slots at each value, and list the draws.

        Args:
            groups: The policies that are the same in every system and at every value.
            trained: For each further label, a policy for each system and value.
            given_scenario: The caller's scenario. None leaves the choice to the policies.
        """
        scenario = choices.choose_scenario(groups, given_scenario, self.channels)
        labels = [system.label for system in self.systems]
        curves: list[Curves] = [dict.fromkeys(labels, [group] * len(self.values)) for group in groups]
        curves += trained.values()
        first_groups = to_groups([*groups, *(by_system[labels[0]][0] for by_system in trained.values())])
        shared_options = self._choose_system(first_groups, scenario, given_scenario)
        variants = self.variants(scenario, shared_options.extensions)
        slot_request = SlotRequest(self.draws, self.seed, self.episode_slots, self.channels)
        setup = slot_request.choose_channels(first_groups, scenario, shared_options)

        options = self._checked_options(variants, setup)
        if given_scenario is None:
            warn_of_inherited_fields(self.systems, scenario)
        scenarios = [variant.scenario for by_value in variants.values() for variant in by_value.values()]
        for group in groups:
            warn_if_outside(group.name, group.members[0].context, scenarios)
        modes = choices.choose_modes(first_groups, self.offloading, options[0])
        evaluation = evaluation_of(options[0])
        method = evaluation.sweep_method().measuring(
            self.columns,
            evaluation.reserved_columns,
            has_queues=all(each.queues for each in options),
            counts_every_slot=self.has_systems,
        )
        slots_by_system = slot_request.choose_slots(first_groups, variants, setup, method.columns)
        check_slots(self.field, self.systems, slots_by_system)

        reference = self._choose_reference(first_groups, slots_by_system)
        draws = self._list_draws(curves, modes, reference, slots_by_system, method)
        spec = self._figure_spec(first_groups, draws, reference, modes, variants, setup.system)
        study = Study(draws, spec, method.tabulate, method.save_figures, reference.name)
        return SweepPlan(study, self._settings(setup), {**method.printed_columns, **method.asked_columns})

    def _checked_options(self, variants: Variants, setup: Setup) -> list[EnvOptions]:
        """The options of every variant. Raises `InputError` unless they all measure the same."""
        options_by_system = {}
        for label, by_value in variants.items():
            scenarios = [variant.scenario for variant in by_value.values()]
            if not self.has_systems:
                scenarios.append(setup.scenario)
            with naming_system(label):
                check_one_problem(self.field, scenarios)
                options_by_system[label] = [setup.options_of(variant) for variant in by_value.values()]
        check_alike({label: options[0] for label, options in options_by_system.items()})
        return [each for options in options_by_system.values() for each in options]

    def _choose_system(
        self, groups: list[PolicyGroup], scenario: Scenario, given_scenario: Scenario | Source | None
    ) -> EnvOptions:
        """The options that all policies share. Raises `InputError` if a policy asks for another system."""
        system = choices.choose_system(groups, scenario, None, self.system)
        named_by_caller = self.system | {"scenario": given_scenario, "channels": self.channels}
        check_one_system(groups, scenario, system, named_by_caller)
        return system

    def _choose_reference(self, groups: list[PolicyGroup], slots_by_system: SlotsBySystem) -> Reference:
        """One reference for all systems and values, or one without a name. Warns if a fair baseline is missing."""
        eval_sets = _all_eval_sets(slots_by_system)
        reference = Reference()
        if self.optimum:
            reference = self.reference.in_systems(eval_sets)
        elif self.reference.name:
            raise InputError("reference: optimum=False (--no-optimum) leaves the reference out; expected one of them")

        evaluation = evaluation_of(eval_sets[0].system)
        baselines = {group.baseline for group in groups}
        warnings = [evaluation.missing_baseline(eval_set, baselines, reference.own_name) for eval_set in eval_sets]
        if any(warnings):
            warn(max(warnings))
        return reference

    def _list_draws(
        self,
        curves: list[Curves],
        modes: list[str],
        reference: Reference,
        slots_by_system: SlotsBySystem,
        method: SweepMethod,
    ) -> list[Draw]:
        """The draws of the policies' curves, and then those of the problem's own reference in each mode."""
        own_series = _own_series(reference, modes)
        eval_sets = _all_eval_sets(slots_by_system)
        has_perfect_csi = all(eval_set.has_perfect_csi for eval_set in eval_sets)
        names = []
        draws = []
        for by_system, mode in zip(curves, modes, strict=True):
            first_group = by_system[self.systems[0].label][0]
            names.append(first_group.name)
            if first_group.name in own_series.values():
                raise InputError(f"{first_group.name}: the reference's curve has that name; expected another label")
            if own_series and has_perfect_csi and first_group.same_as_reference(eval_sets[0].system) == reference.name:
                continue  # it would repeat the reference
            against = reference_series(reference, mode)
            if against == first_group.name:
                against = ""
            for label, slots_by_value in slots_by_system.items():
                with naming_system(label):
                    own_draws = policy_draws(by_system[label], mode, self.offloading, slots_by_value, method, against)
                draws += in_system(own_draws, label, slots_by_system)
                if first_group.baseline:
                    _warn_if_untuned(first_group, label, slots_by_value, method)
        for mode, series in own_series.items():
            names.append(series)
            for label, slots_by_value in slots_by_system.items():
                draws += in_system(reference_draws(reference, mode, slots_by_value, method), label, slots_by_system)
        check_row_labels(names, self.systems)
        return draws

    def _figure_spec(
        self,
        groups: list[PolicyGroup],
        draws: list[Draw],
        reference: Reference,
        modes: list[str],
        variants: Variants,
        system: EnvOptions,
    ) -> FigureSpec:
        y_label = RATE_LABEL
        if system.reward:
            y_label = reward_label(system.reward)
        spec = FigureSpec({"": axis_label(self.field, variants)}, y_label, own_reward=bool(system.reward))
        if self.has_systems or not reference.name:  # there is no one curve that all others are paired with
            spec = replace(spec, band=("low", "high"))
        own_series = _own_series(reference, modes)
        if not self.has_systems:
            return styled_by_policy(spec, groups, own_series)
        drawn = {draw.in_system.policy for draw in draws if draw.in_system}
        policies = [group.name for group in groups if group.name in drawn]
        return styled_by_system(spec, list(variants), policies, list(own_series.values()))

    def _settings(self, setup: Setup) -> JsonObject:
        """What all draws depend on, as the journal's header holds it."""
        system = setup.system
        settings: JsonObject = {
            "field": self.field,
            "seed": self.seed,
            "scenario": setup.scenario.model_dump(mode="json", exclude_defaults=True),
        }
        if setup.recording is not None:
            settings["channels"] = setup.recording.describe("test") | {"contents": setup.recording.contents()}
        if setup.function is not None:
            settings["channels"] = {"function": setup.function.attribute}
        if isinstance(system.reward, CallableRef):
            settings["reward"] = system.reward.attribute
        elif system.reward is not None:
            settings["reward"] = system.reward
        if system.power_control:
            settings["power_control"] = True
        if system.extensions:
            settings["extensions"] = [ref.label for ref in system.extensions]
        return settings


def run_sweep(plan: SweepPlan, folder: Path, pool: Pool) -> pd.DataFrame:
    """Run the draws that the folder lacks, write the files, and return the table. Its `attrs` say how to print it."""
    table = run_study("sweep", plan.study, plan.settings, folder, pool)
    table.attrs["printed_columns"] = dict(plan.printed_columns)
    return table


def _all_eval_sets(slots_by_system: SlotsBySystem) -> list[EvaluationSet]:
    return [eval_set for slots_by_value in slots_by_system.values() for _, eval_set in slots_by_value]


def _own_series(reference: Reference, modes: list[str]) -> dict[str, str]:
    """The curves of one of the problem's own references, by offloading mode. Any other reference has none."""
    if not reference.own_name:
        return {}
    return {mode: reference_series(reference, mode) for mode in modes}


def _warn_if_untuned(group: PolicyGroup, system: str, slots_by_value: SlotsByValue, method: SweepMethod) -> None:
    """Name the values at which a baseline runs with options that were chosen for another system."""
    options = group.members[0].options
    untuned_at = [str(x) for x, eval_set in slots_by_value if not method.suits(group.baseline, options, eval_set)]
    if untuned_at:
        name = row_label(group.name, system)
        warn(f"{name}: it was not tuned at {', '.join(untuned_at)}, and so may do worse than it could")
