"""All stages of one system, run as one."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.extensions.adapter import ExtensionStage
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.problem import problem_of
from jcsmc_gym.envs.stages.base import Controls, Entries, SlotStage
from jcsmc_gym.envs.stages.power_control import PowerControl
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
        first: list[SlotStage] = []
        if self.workload.links_slots:  # endless streams of bits take no part in a slot
            first.append(self.workload)
        last: list[SlotStage] = []
        if options.power_control:
            last.append(PowerControl(scenario, structured=options.observation == "structured"))
        self._all = [*first, *self.extensions, *last]
        self._update_order = [*last, *first, *reversed(self.extensions)]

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
        has_perfect_csi = truth is estimate
        for stage in self._all:
            details = {**estimate.details, **stage.begin_slot(estimate)}
            control = details.get(stage.key)
            estimate = stage.apply(_with_details(estimate, details), control)
            if has_perfect_csi:
                truth = estimate
            else:
                truth = stage.apply(_with_details(truth, details), control)
        return CurrentSlot(truth, estimate)

    def applied(self, drawn: SlotBatch, defaults: Controls, controls: Controls) -> SlotBatch:
        """A slot as it was drawn, under these controls and otherwise the `defaults`, which `begin_slot` attached."""
        batch = _with_details(drawn, defaults)
        for stage in self._all:
            default = defaults.get(stage.key)
            batch = stage.apply(batch, controls.get(stage.key, default))
        return batch

    def controls_of(self, batch: SlotBatch) -> Controls:
        """The controls that a slot is under."""
        return {each.key: batch.details[each.key] for each in self._all if each.key in batch.details}

    def update(self, info: Info, truth: SlotBatch, decisions: Decisions) -> None:
        """End the slot: complete its info, and move every state on."""
        for stage in self._update_order:
            stage.update(info, truth, decisions)
        self.workload.commit()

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
