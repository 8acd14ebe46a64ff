"""The interface of a problem. It supplies all that differs between the envs of one problem and those of another."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache
from pkgutil import resolve_name
from typing import TYPE_CHECKING, ClassVar, Generic

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.decisions import Decisions, DecisionsT
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.stages.workload import Workload
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info, LinkChange
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.registry import PROBLEMS, problem_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Problem(ABC, Generic[DecisionsT]):
    """A problem has no state. It is generic in the type of its decisions, which only its own methods look into."""

    earned_key: ClassVar[str] = "rate_mbps"  # the entry of the info that the default reward pays for
    plans_rates: ClassVar[bool] = False  # whether its action mapping fits rates and powers to the links

    @abstractmethod
    def workload(self, scenario: Scenario, options: EnvOptions) -> Workload:
        """The work that the users bring, with any state that it carries from slot to slot."""

    @abstractmethod
    def actions(self, scenario: Scenario, options: EnvOptions) -> ActionMapping:
        """The action mapping, before extensions add their entries."""

    @abstractmethod
    def observations(self, scenario: Scenario, options: EnvOptions) -> ObservationBuilder:
        """The observation, before the workload and the extensions add their entries."""

    @abstractmethod
    def simulate(self, truth: SlotBatch, decisions: DecisionsT, change_links: LinkChange | None = None) -> Info:
        """The rates, the powers and the sensing SINR that the decisions achieve on the true channels.

        With what the workload adds, the info has at least the fields of `Outcome`, in the batch shape of `truth`.
        `change_links` is that of `simulate_batch`.
        """

    @abstractmethod
    def reward_scale_mbps(self, scenario: Scenario) -> float:
        """The amount by which the default reward divides the entry `earned_key`."""

    @abstractmethod
    def users_can_be_silent(self, options: EnvOptions) -> bool:
        """Whether a decision can switch users off, so that they need not disturb sensing."""

    def longest_deadline_slots(self, scenario: Scenario) -> int:
        """The most slots that any work may take, or 0 if there are no deadlines.

        With deadlines, an evaluation warms up for so long, and runs many episodes side by side.
        """
        return 0

    def discrete_user_actions(self) -> Real | None:
        """A row with a user's entries of the action for each of its discrete actions. None if users are no agents."""
        return None

    def earned_by_users_mbps(self, scenario: Scenario, info: Info) -> Real:
        """Each user's part of the entry `earned_key`. Only a problem whose users can be agents needs it."""
        raise NotImplementedError

    @abstractmethod
    def idle_decisions(self, batch: SlotBatch, beam_share: float) -> DecisionsT:
        """Decisions that leave the CPUs idle, with a beam toward the target at this share of P_b."""

    def trial_decisions(self, batch: SlotBatch) -> DecisionsT:
        """Simple decisions under which a user's extensions are tried."""
        return self.idle_decisions(batch, 0.5)

    @abstractmethod
    def public_decision(self, decisions: DecisionsT, shape: tuple[int, ...], details: Mapping[str, Real]) -> object:
        """The decisions as users are given them, in this batch shape. `details` are those of the slots."""

    @abstractmethod
    def draw(self, figure: "Figure", slot: SlotBatch, decisions: DecisionsT) -> None:
        """Draw one slot under its decision, for `render`."""


def problem_of(options: EnvOptions) -> Problem[Decisions]:
    """The problem that the options choose."""
    return _load(problem_name(options))


@cache
def _load(name: str) -> Problem[Decisions]:
    kind = resolve_name(PROBLEMS[name].problem)
    return kind()
