"""The decisions of the other fast baselines, from the best of which `greedy` goes on."""

import math

from baselines.evaluation.policy import PolicyOutput
from baselines.solvers.objective import Objective
from baselines.solvers.options import MOST_MARGIN_DB, GreedyOptions, Margin
from baselines.solvers.registry import BY_NAME
from baselines.solvers.search.power_search import at_shares, search_powers
from jcsmc_gym.beamforming.best_sensing import feasible_beams
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.algebra import TINY
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.state import SlotBatch

_SOLVERS = ("heuristic", "structured-search", "optimum")
# A changed system may need more sensing than the solvers know of, and its threshold may not tell how much.
_OVER_THRESHOLD_DB = (1, 3, 6)
_OVER_BEST_SINR_DB = (-6, -3, 1)  # the last is out of reach, and so gives the best sensing beamformer


class Starts:
    """The solvers run at full power and, with power control, at the powers that the outer search finds."""

    def __init__(self, env_options: EnvOptions, options: GreedyOptions) -> None:
        names = list(_SOLVERS)
        if env_options.queues:
            names.append("max-weight")
        self._solvers = [(name, BY_NAME[name].options().replace(margin_db=options.margin_db)) for name in names]
        self._options = options
        self._binary = env_options.offloading == "binary"

    def decisions(self, slot: SlotBatch) -> list[PolicyOutput]:
        outputs = self._of_solvers(slot)
        if not self._options.power_control:
            return outputs
        objective = Objective.of(slot.scenario, self._options.margin_db)
        power_shares = search_powers(slot, objective, self._binary)
        if (power_shares < 1).any():
            lowered = at_shares(slot, power_shares)
            controls = {USER_POWER: lowered.details[USER_POWER]}
            outputs += [output._replace(controls=controls) for output in self._of_solvers(lowered)]
        return outputs

    def _of_solvers(self, slot: SlotBatch) -> list[PolicyOutput]:
        solvers = list(self._solvers)
        for margin_db in _further_margins_db(slot):
            solvers.append(("heuristic", Margin(margin_db=min(margin_db, MOST_MARGIN_DB))))
        results = [BY_NAME[name].decide(slot, self._binary, options) for name, options in solvers]
        return [PolicyOutput(result.decisions) for result in results]


def _further_margins_db(slot: SlotBatch) -> list[float]:
    _, best_sinrs = feasible_beams(slot, math.inf)
    headroom_db = 10 * math.log10(best_sinrs[0] + TINY) - slot.scenario.min_sensing_sinr_db
    near_best_db = [headroom_db + over_db for over_db in _OVER_BEST_SINR_DB]
    return [*_OVER_THRESHOLD_DB, *(margin_db for margin_db in near_best_db if margin_db > max(_OVER_THRESHOLD_DB))]
