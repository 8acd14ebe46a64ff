"""All stages of one system, run as one."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.extensions.adapter import ExtensionStage
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.problem import problem_of
from jcsmc_gym.envs.stages.base import Controls, Entries, SlotStage
from jcsmc_gym.envs.stages.power_control import PowerControl
from jcsmc_gym.envs.stages.workload import Workload
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch


class CurrentSlot(NamedTuple):
    """The slot that the next decision is for. With perfect CSI, both fields are one object."""

    truth: SlotBatch
    estimate: SlotBatch


class StageStack:
    """The problem's workload is applied to a slot first, then the user's extensions in order, and then power control.

    So the users' powers scale whatever paths a user's extension adds. The user's extensions are updated last and in the
    opposite order, so that they see the slot's whole info. A stack is false if it has nothing to do.
    """

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        problem = problem_of(options)
        self.workload = problem.workload(scenario, options)
        self.extensions = [
            ExtensionStage(ref, scenario, index, problem, self.workload) for index, ref in enumerate(options.extensions)
        ]
        self._problem = problem
        self._power_control: list[SlotStage] = []
        if options.power_control:
            self._power_control.append(PowerControl(scenario, structured=options.observation == "structured"))
        self._arrange()
        if arrival_changes := [each.change_arrivals for each in self.extensions if each.overrides("change_arrivals")]:
            self.workload.take_arrival_changes(arrival_changes)

    def _arrange(self) -> None:
        """Put the stages into the orders in which they are called."""
        first: list[SlotStage] = []
        if self.workload.links_slots:  # endless streams of bits take no part in a slot
            first.append(self.workload)
        self._all = [*first, *self.extensions, *self._power_control]
        self._update_order = [*self._power_control, *first, *reversed(self.extensions)]
        self._changing_links = [each for each in self.extensions if each.overrides("change_links")]
        self.changes_estimate = any(each.changes_estimate for each in self.extensions)

    def __iter__(self) -> Iterator[SlotStage]:
        return iter(self._all)

    def __bool__(self) -> bool:
        return bool(self._all)

    @property
    def action_entries(self) -> Entries:
        return _summed([each.action_entries for each in self])

    @property
    def observed_entries(self) -> Entries:
        return _summed([each.observed_entries for each in self])

    @property
    def links_slots(self) -> bool:
        """Whether a slot depends on earlier slots or actions."""
        return any(each.links_slots for each in self)

    @property
    def decides_feasibility(self) -> bool:
        """Whether the policy has a say in which slots are feasible."""
        return any(each.decides_feasibility for each in self)

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        for stage in self._all:
            stage.reset(n_envs, rng)

    def begin_slot(self, drawn: CurrentSlot) -> CurrentSlot:
        """The new slot under the default controls. Stages are shown only the estimate."""
        truth, estimate = drawn
        has_perfect_csi = truth is estimate and not self.changes_estimate
        for stage in self._all:
            details = {**estimate.details, **stage.begin_slot(estimate)}
            control = details.get(stage.key)
            estimate = stage.apply(_with_details(estimate, details), control)
            estimate = stage.believed(estimate)
            if has_perfect_csi:
                truth = estimate
            else:
                truth = stage.apply(_with_details(truth, details), control)
        return CurrentSlot(truth, estimate)

    def applied(self, drawn: SlotBatch, defaults: Controls, controls: Controls, is_estimate: bool) -> SlotBatch:
        """A slot as it was drawn, under these controls and otherwise the `defaults`, which `begin_slot` attached."""
        batch = _with_details(drawn, defaults)
        for stage in self._all:
            default = defaults.get(stage.key)
            batch = stage.apply(batch, controls.get(stage.key, default))
            if is_estimate:
                batch = stage.believed(batch)
        return batch

    def controls_of(self, batch: SlotBatch) -> Controls:
        """The controls that a slot is under."""
        return {each.key: batch.details[each.key] for each in self._all if each.key in batch.details}

    def simulate(self, truth: SlotBatch, decisions: Decisions) -> Info:
        """The problem's outcome, on the links as the user's extensions change them."""
        if not self._changing_links:
            return self._problem.simulate(truth, decisions)

        def change_links(links: Info) -> None:
            for extension in self._changing_links:
                extension.change_links(links, truth, decisions)

        return self._problem.simulate(truth, decisions, change_links)

    def update(self, info: Info, truth: SlotBatch, decisions: Decisions) -> None:
        """End the slot: complete its info, and move every state on."""
        for stage in self._update_order:
            stage.update(info, truth, decisions)
        self.workload.commit()

    def copier(self) -> Callable[[int], "StageStack"]:
        """For a single env: a function from a number of rows to a copy of the stages as they are now."""
        if not self:
            return lambda _n_rows: self
        copy_workload = self.workload.copier()
        extension_copiers = [each.copier() for each in self.extensions]

        def copy_for(n_rows: int) -> StageStack:
            made = copy.copy(self)
            made.workload = cast(Workload, copy_workload(n_rows, self.workload))
            made.extensions = [cast(ExtensionStage, each(n_rows, made.workload)) for each in extension_copiers]
            made._arrange()
            return made

        return copy_for

    def summary(self, info: Info) -> dict[str, float]:
        """What an evaluation keeps of one slot's info."""
        summary: dict[str, float] = {}
        for stage in self._all:
            summary |= stage.summary(info)
        return summary


def _with_details(batch: SlotBatch, details: Mapping[str, Real]) -> SlotBatch:
    """The same as `batch._replace(details=details)`, which is too slow for every step."""
    return SlotBatch(batch.scenario, batch.arrays, batch.shape, batch.has_demand, batch.has_budget, details)


def _summed(entries: list[Entries]) -> Entries:
    return Entries(slot=sum(each.slot for each in entries), user=sum(each.user for each in entries))
