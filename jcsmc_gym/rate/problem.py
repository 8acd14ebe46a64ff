"""The parts of the paper's problem, put together."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.actions.direct import DirectActions
from jcsmc_gym.envs.actions.structured import StructuredActions
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.observations.full import FullObservations
from jcsmc_gym.envs.observations.structured import StructuredObservations
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.problem import Problem
from jcsmc_gym.envs.stages.workload import Workload
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import DecisionBatch, Info, LinkChange, simulate_batch, target_decisions
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.rate.ceiling import rate_ceiling_mbps
from jcsmc_gym.rate.queues import QueueWorkload
from jcsmc_gym.simulation import Decision, decision_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RateProblem(Problem[DecisionBatch]):
    """A decision is a beamformer, and the share of each user's bits that is offered to the base station's CPU."""

    def workload(self, scenario: Scenario, options: EnvOptions) -> Workload:
        if options.queues:
            return QueueWorkload(scenario, structured=options.observation == "structured")
        return Workload()

    def actions(self, scenario: Scenario, options: EnvOptions) -> ActionMapping:
        if options.beam == "structured":
            return StructuredActions(scenario, options)
        return DirectActions(scenario, options)

    def observations(self, scenario: Scenario, options: EnvOptions) -> ObservationBuilder:
        if options.observation == "structured":
            return StructuredObservations(scenario, options)
        return FullObservations(scenario, options)

    def simulate(self, truth: SlotBatch, decisions: DecisionBatch, change_links: LinkChange | None = None) -> Info:
        return simulate_batch(truth, decisions, change_links)

    def reward_scale_mbps(self, scenario: Scenario) -> float:
        return rate_ceiling_mbps(scenario)

    def users_can_be_silent(self, options: EnvOptions) -> bool:
        return options.power_control

    def idle_decisions(self, batch: SlotBatch, beam_share: float) -> DecisionBatch:
        return target_decisions(batch, beam_share)

    def trial_decisions(self, batch: SlotBatch) -> DecisionBatch:
        decisions = super().trial_decisions(batch)
        decisions.bs_share[:] = 0.5  # so that both tiers have rates
        return decisions

    def public_decision(
        self, decisions: DecisionBatch, shape: tuple[int, ...], details: Mapping[str, Real]
    ) -> Decision:
        return decision_of(decisions, shape, details)

    def draw(self, figure: "Figure", slot: SlotBatch, decisions: DecisionBatch) -> None:
        from jcsmc_gym.rate.picture import draw_rate_slot  # loads matplotlib

        draw_rate_slot(figure, slot, decisions)
