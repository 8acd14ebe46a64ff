"""The parts of the problem of tasks with deadlines, put together."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.observations.full import FullObservations
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.problem import Problem
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info, LinkChange, target_decisions
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.actions import TaskActions, discrete_user_actions
from jcsmc_gym.tasks.dynamics import offered_mbps
from jcsmc_gym.tasks.observations import NoChannels
from jcsmc_gym.tasks.planner import n_beam_entries
from jcsmc_gym.tasks.schedule import PlannedSchedule
from jcsmc_gym.tasks.slot import ScheduleBatch, simulate_schedule
from jcsmc_gym.tasks.workload import TaskWorkload

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TaskProblem(Problem[ScheduleBatch]):
    """A decision is a beamformer and, for each user's first task, a tier, a rate and a transmit power."""

    plans_rates = True

    def workload(self, scenario: Scenario, options: EnvOptions) -> TaskWorkload:
        return TaskWorkload(scenario)

    def actions(self, scenario: Scenario, options: EnvOptions) -> TaskActions:
        return TaskActions(scenario, options)

    def observations(self, scenario: Scenario, options: EnvOptions) -> ObservationBuilder:
        if options.observation == "structured":
            return NoChannels()  # all entries come from `TaskWorkload.observe`
        return FullObservations(scenario, options)

    def simulate(self, truth: SlotBatch, decisions: ScheduleBatch, change_links: LinkChange | None = None) -> Info:
        return simulate_schedule(truth, decisions, change_links)

    def reward_scale_mbps(self, scenario: Scenario) -> float:
        return offered_mbps(scenario)

    def users_can_be_silent(self, options: EnvOptions) -> bool:
        return True

    def longest_deadline_slots(self, scenario: Scenario) -> int:
        assert scenario.tasks is not None
        _, longest_slots = scenario.tasks.deadline_range_slots
        return longest_slots

    def discrete_user_actions(self) -> Real:
        return discrete_user_actions()

    def earned_by_users_mbps(self, scenario: Scenario, info: Info) -> Real:
        slot_s = scenario.slot_ms / 1e3
        return info["on_time_mbit"] / slot_s

    def idle_decisions(self, batch: SlotBatch, beam_share: float) -> ScheduleBatch:
        beam = target_decisions(batch, beam_share).beam
        return ScheduleBatch.waiting(beam, batch.scenario.n_users, n_beam_entries(batch.scenario))

    def public_decision(
        self, decisions: ScheduleBatch, shape: tuple[int, ...], details: Mapping[str, Real]
    ) -> PlannedSchedule:
        return PlannedSchedule(
            choice=decisions.choice.reshape(*shape, -1),
            rate_mbps=decisions.rate_mbps.reshape(*shape, -1),
            beam=decisions.beam.reshape(*shape, -1),
            beam_entries=decisions.beam_entries.reshape(*shape, -1),
            user_power_w=decisions.user_power_w.reshape(*shape, -1),
        )

    def draw(self, figure: "Figure", slot: SlotBatch, decisions: ScheduleBatch) -> None:
        from jcsmc_gym.tasks.picture import draw_task_slot  # loads matplotlib

        draw_task_slot(figure, slot, decisions)
