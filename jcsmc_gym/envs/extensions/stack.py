"""All extensions of one system, as one."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.extensions.adapter import OwnExtension
from jcsmc_gym.envs.extensions.base import Controls, Entries, SlotExtension
from jcsmc_gym.envs.extensions.power_control import PowerControl
from jcsmc_gym.envs.extensions.queues import QueueExtension
from jcsmc_gym.envs.extensions.workload import Workload
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.slot import DecisionBatch, Info, simulate_batch, target_decisions
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.slot import ScheduleBatch, simulate_schedule
from jcsmc_gym.tasks.workload import TaskExtension


class CurrentSlot(NamedTuple):
    """The slot that the next decision is for."""

    truth: SlotBatch
    estimate: SlotBatch


class ExtensionStack:
    """The queues or tasks are applied first, then the user's extensions in order, and then power control.

    So the users' powers scale whatever paths a user's extension adds. The user's extensions are updated last and in the
    opposite order, so that they see the slot's whole info.
    """

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        structured = options.observation == "structured"
        self.workload = Workload()
        first: list[SlotExtension] = []
        if options.queues:
            self.workload = QueueExtension(scenario, structured)
            first.append(self.workload)
        elif options.tasks:
            self.workload = TaskExtension(scenario)
            first.append(self.workload)
        self.own = [OwnExtension(ref, scenario, index, self.workload) for index, ref in enumerate(options.extensions)]
        last: list[SlotExtension] = []
        if options.power_control:
            last.append(PowerControl(scenario, structured))
        self._all = [*first, *self.own, *last]
        self._update_order = [*last, *first, *reversed(self.own)]
        # With tasks, a `ScheduleBatch` stands wherever a `DecisionBatch` otherwise does.
        self._has_tasks = options.tasks
        self.simulate: Any = simulate_schedule if options.tasks else simulate_batch

    def __iter__(self) -> Iterator[SlotExtension]:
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
        return any(each.links_slots for each in self)

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        for extension in self._all:
            extension.reset(n_envs, rng)

    def begin_slot(self, drawn: CurrentSlot) -> CurrentSlot:
        """The new slot under the default controls. Extensions are shown only the estimate."""
        truth, estimate = drawn
        perfect = truth is estimate
        for extension in self._all:
            details = {**estimate.details, **extension.begin_slot(estimate)}
            control = details.get(extension.key)
            estimate = extension.apply(SlotBatch(*estimate[:-1], details), control)
            truth = estimate if perfect else extension.apply(SlotBatch(*truth[:-1], details), control)
        return CurrentSlot(truth, estimate)

    def applied(self, drawn: SlotBatch, defaults: Controls, controls: Controls) -> SlotBatch:
        """A slot as it was drawn, under these controls and otherwise the `defaults`, which `begin_slot` attached."""
        batch = drawn._replace(details=defaults)
        for extension in self._all:
            batch = extension.apply(batch, controls.get(extension.key, defaults.get(extension.key)))
        return batch

    def idle(self, truth: SlotBatch, share: float) -> Any:
        """Decisions with a beam toward the target at this share of the budget. Any tasks wait."""
        decisions = target_decisions(truth, share)
        return ScheduleBatch.waiting(decisions.beam, truth.scenario.n_users) if self._has_tasks else decisions

    def update(self, info: Info, truth: SlotBatch, decisions: DecisionBatch) -> None:
        for extension in self._update_order:
            extension.update(info, truth, decisions)
        self.workload.commit()

    def summary(self, info: Info) -> dict[str, float]:
        return {name: value for each in self._all for name, value in each.summary(info).items()}


def _summed(entries: list[Entries]) -> Entries:
    return Entries(sum(each.slot for each in entries), sum(each.user for each in entries))
