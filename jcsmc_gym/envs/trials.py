"""Trying actions on the current slot of a single env, with no effect on the env."""

import numpy as np

from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.simulator import Simulator
from jcsmc_gym.envs.stages.base import Controls
from jcsmc_gym.envs.stages.stack import StageStack
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch, repeated


class Trials:
    """What would come of an action if the base station's estimate were true. With `sees_truth`, it is.

    Each trial runs on copies of the stages, which do not know the random numbers to come.
    """

    def __init__(self, simulator: Simulator, sees_truth: bool) -> None:
        self._copy_stages = simulator.stages.copier()
        self._is_estimate = not sees_truth
        if sees_truth:
            self._drawn = simulator.drawn.truth
            self._shown = simulator.now.truth
        else:
            self._drawn = simulator.drawn.estimate
            self._shown = simulator.now.estimate

    def slot_under(self, controls: Controls) -> SlotBatch:
        """The slot as a batch of one, under these controls and otherwise the default ones."""
        return self._slots_under(self._copy_stages(1), controls, 1)

    def decide(self, mapping: ActionMapping, action: Real) -> tuple[Decisions, Controls]:
        """What one action stands for."""
        controls = mapping.controls(action[None], _rows_of(self._shown, 1))
        return mapping.decode(action[None], self.slot_under(controls)), controls

    def try_decision(self, decisions: Decisions, controls: Controls) -> Info:
        """The info of one decision, as a batch of one and before the reward adds to it."""
        stages = self._copy_stages(1)
        return _outcome(stages, self._slots_under(stages, controls, 1), decisions)

    def try_actions(self, mapping: ActionMapping, actions: Real) -> Info:
        """The same for each row of `actions`, in one batch."""
        stages = self._copy_stages(len(actions))
        slots = _rows_of(self._shown, len(actions))
        controls = mapping.controls(actions, slots)
        if controls:
            slots = self._slots_under(stages, controls, len(actions))
        return _outcome(stages, slots, mapping.decode(actions, slots))

    def _slots_under(self, stages: StageStack, controls: Controls, n_rows: int) -> SlotBatch:
        shown = _rows_of(self._shown, n_rows)
        if not controls:
            return shown
        return stages.applied(_rows_of(self._drawn, n_rows), shown.details, controls, self._is_estimate)


def _rows_of(slot: SlotBatch, n_rows: int) -> SlotBatch:
    return repeated(slot, np.zeros(n_rows, np.intp))


def _outcome(stages: StageStack, slots: SlotBatch, decisions: Decisions) -> Info:
    info = stages.simulate(slots, decisions)
    stages.update(info, slots, decisions)
    return info
