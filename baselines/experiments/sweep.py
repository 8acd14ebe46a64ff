"""Any policies against any scenario field."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from baselines.evaluation import choices
from baselines.evaluation.channel_changes import check_effect_on_channels
from baselines.evaluation.evaluation_set import EvaluationSet, true_slots
from baselines.evaluation.one_system import check_one_system
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.recognise import to_groups
from baselines.evaluation.training_range import warn_if_outside
from baselines.experiments.curve_draws import Curve, SlotsByValue, policy_draws, reference_draws, reference_series
from baselines.experiments.journal import Draw, JsonObject, XValue
from baselines.experiments.study import Study, run_study
from baselines.workers.pool import Pool
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.beamforming.feasibility import warn_if_infeasible
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelsLike, Recording, open_recording
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.errors import warn
from jcsmc_gym.plots.curves import RATE_LABEL, FigureSpec, reward_label
from jcsmc_gym.plots.labels import LABELS
from jcsmc_gym.plots.styles import policy_styles
from jcsmc_gym.registry import PROBLEMS, SECTIONS, problem_name


class SweepPlan(NamedTuple):
    """Everything about a sweep that is decided before it runs."""

    study: Study
    settings: JsonObject  # which stored draws must share with it
    problem: str  # its name in the registry


class _Setup(NamedTuple):
    """What all policies share, before the field is set to any value."""

    scenario: Scenario
    system: EnvOptions
    recording: Recording | None  # to replay
    function: CallableRef | None  # draws the channels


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

    def scenarios(self, scenario: Scenario) -> dict[XValue, Scenario]:
        """The scenario with the field at each value, by the value as the scenario read it."""
        limits.check_count("draws", self.draws, limits.DRAWS)
        limits.check_count("values times draws", len(self.values) * self.draws, 100 * limits.DRAWS)
        if self.episode_slots is not None:
            limits.check_count("episode_slots", self.episode_slots, limits.SLOTS)
        scenarios = [scenario.replace(**{self.field: value}) for value in self.values]
        return dict(zip(_x_values(self.field, scenarios), scenarios, strict=True))

    def plan(
        self, groups: list[PolicyGroup], trained: Mapping[str, Curve], given_scenario: Scenario | Source | None
    ) -> SweepPlan:
        """Choose the system and the slots at each value, and list the draws.

        Args:
            groups: The policies that are the same at every value.
            trained: For each further label, a policy for each value.
            given_scenario: The caller's scenario. None leaves the choice to the policies.
        """
        scenario = choices.choose_scenario(groups, given_scenario, self.channels)
        scenarios = self.scenarios(scenario)
        curves = [[group] * len(scenarios) for group in groups] + list(trained.values())
        first_groups = to_groups([curve[0] for curve in curves])
        _check_one_problem(self.field, scenario, list(scenarios.values()))

        system = self._choose_system(first_groups, scenario, given_scenario)
        for group in groups:
            warn_if_outside(group.name, group.members[0].context, scenarios.values())
        modes = choices.choose_modes(first_groups, self.offloading, system)
        setup = self._choose_channels(first_groups, scenario, system)
        slots_by_value = self._choose_slots(first_groups, scenarios, setup)

        draws = self._list_draws(curves, modes, system, slots_by_value)
        method = evaluation_of(system).sweep_method()
        study = Study(draws, self._figure_spec(first_groups, system), method.tabulate, method.save_figures)
        return SweepPlan(study, self._settings(setup), problem_name(system))

    def _choose_system(
        self, groups: list[PolicyGroup], scenario: Scenario, given_scenario: Scenario | Source | None
    ) -> EnvOptions:
        """The options that all policies share. Raises `InputError` if a policy asks for another system."""
        system = choices.choose_system(groups, scenario, None, self.system)
        named_by_caller = self.system | {"scenario": given_scenario, "channels": self.channels}
        check_one_system(groups, scenario, system, named_by_caller)
        return system

    def _choose_channels(self, groups: list[PolicyGroup], scenario: Scenario, system: EnvOptions) -> _Setup:
        links_slots = describe_stages(scenario, system).links_slots
        if self.episode_slots is not None:
            draw_slots = self.episode_slots
        elif links_slots:
            draw_slots = EPISODE_SLOTS
        else:
            draw_slots = 1
        recording = choices.choose_channels(groups, scenario, self.channels, self.draws * draw_slots)
        function = choices.choose_function(groups, self.channels)
        return _Setup(scenario, system, recording, function)

    def _choose_slots(
        self, groups: list[PolicyGroup], scenarios: dict[XValue, Scenario], setup: _Setup
    ) -> SlotsByValue:
        eval_sets = [self._evaluation_set(groups, scenario, setup) for scenario in scenarios.values()]
        if setup.recording or setup.function:
            check_effect_on_channels(self.field, eval_sets)
        episodes = (episode for eval_set in eval_sets for episode in eval_set.episodes)
        warn_if_infeasible(true_slots(episodes))
        return list(zip(scenarios, eval_sets, strict=True))

    def _evaluation_set(self, groups: list[PolicyGroup], scenario: Scenario, setup: _Setup) -> EvaluationSet:
        """The slots at one value, with an episode for each draw."""
        system = setup.system
        if scenario.queue != setup.scenario.queue:  # the field is one of the queues
            system = system.replace(queues=True)
        one_slot = EvaluationSet(
            scenario, 1, self.seed, "test", system, episode_slots=self.episode_slots, function=setup.function
        )
        if setup.recording is not None:
            # It is read anew, with the geometry at this value.
            recording = open_recording(scenario, setup.recording.file or setup.recording)
            assert recording is not None
            one_slot = replace(one_slot, channels=recording.block("test"))

        draw_slots = self._draw_slots(groups, one_slot)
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

    def _list_draws(
        self, curves: list[Curve], modes: list[str], system: EnvOptions, slots_by_value: SlotsByValue
    ) -> list[Draw]:
        """The draws of the policies' curves, and then those of the reference in each of their offloading modes."""
        reference_names = [reference_series(mode) for mode in modes]
        has_perfect_csi = all(eval_set.has_perfect_csi for _, eval_set in slots_by_value)
        draws = []
        for curve, mode in zip(curves, modes, strict=True):
            first_group = curve[0]
            if first_group.name in reference_names:
                raise InputError(f"{first_group.name}: the reference's curve has that name; expected another label")
            repeats_reference = has_perfect_csi and first_group.is_plain_optimum(system)
            if not repeats_reference:
                draws += policy_draws(curve, mode, self.offloading, slots_by_value)
            if first_group.baseline:
                _warn_if_untuned(first_group, system, slots_by_value)
        if evaluation_of(system).has_reference:
            for mode in dict.fromkeys(modes):
                draws += reference_draws(mode, slots_by_value)
        return draws

    def _figure_spec(self, groups: list[PolicyGroup], system: EnvOptions) -> FigureSpec:
        baselines = {}
        for group in groups:
            baselines[group.name] = group.baseline
            if group.baseline == "optimum":  # that style is left to the reference
                baselines[group.name] = ""
        y_label = RATE_LABEL
        if system.reward:
            y_label = reward_label(system.reward)
        return FigureSpec({"": LABELS[self.field]}, y_label, policy_styles(baselines), own_reward=bool(system.reward))

    def _settings(self, setup: _Setup) -> JsonObject:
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
    """Run the draws that the folder lacks, write the files, and return the table. Its `attrs` name the problem."""
    table = run_study("sweep", plan.study, plan.settings, folder, pool)
    table.attrs["problem"] = plan.problem
    return table


def _x_values(field: str, scenarios: list[Scenario]) -> list[XValue]:
    """The field's value in each scenario. They are numbers if all of them are, and else texts."""
    xs = [_json_value(field, scenario) for scenario in scenarios]
    if not all(type(x) in (int, float) for x in xs):
        xs = [_as_text(x) for x in xs]
    if len(set(xs)) < len(xs):
        raise InputError(f"values: expected each once, got {xs}")
    return xs


def _json_value(field: str, scenario: Scenario) -> Any:
    """The field's value as JSON holds it. A list with one entry for all users stands for that entry."""
    value: Any = scenario.model_dump(mode="json")
    for key in field.split("."):
        value = value[key]
    if isinstance(value, list) and len(value) == 1:
        return value[0]
    return value


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value)


def _check_one_problem(field: str, scenario: Scenario, scenarios: list[Scenario]) -> None:
    """Refuse a field whose values add or remove the section of a problem."""
    problems = {problem_name(each) for each in [scenario, *scenarios]}
    if len(problems) > 1:
        section = next(name for name in SECTIONS if name in problems)
        preset = PROBLEMS[section].preset
        raise InputError(f"{field}: expected a scenario with {section} at every value or at none, such as {preset}")


def _warn_if_untuned(group: PolicyGroup, system: EnvOptions, slots_by_value: SlotsByValue) -> None:
    """Name the values at which a baseline runs with options that were chosen for another system."""
    method = evaluation_of(system).sweep_method()
    options = group.members[0].options
    untuned_at = [str(x) for x, eval_set in slots_by_value if not method.suits(group.baseline, options, eval_set)]
    if untuned_at:
        warn(f"{group.name}: it was not tuned at {', '.join(untuned_at)}, and so may do worse than it could")
