"""The decisions of the other fast baselines, from the best of which `greedy` goes on."""

from baselines.evaluation.policy import PolicyOutput
from baselines.solvers.objective import Objective
from baselines.solvers.options import GreedyOptions, Margin
from baselines.solvers.registry import BY_NAME
from baselines.solvers.search.power_search import at_shares, search_powers
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.state import SlotBatch

_SOLVERS = ("heuristic", "structured-search", "optimum")
# A changed system may need more sensing than the solvers know of. The last margin gives the best sensing beamformer.
_FURTHER_MARGINS_DB = (1, 3, 6, 100)


class Starts:
    """The solvers run at full power and, with power control, at the powers that the outer search finds."""

    def __init__(self, env_options: EnvOptions, options: GreedyOptions) -> None:
        names = list(_SOLVERS)
        if env_options.queues:
            names.append("max-weight")
        self._solvers = [(name, BY_NAME[name].options().replace(margin_db=options.margin_db)) for name in names]
        self._solvers += [("heuristic", Margin(margin_db=margin_db)) for margin_db in _FURTHER_MARGINS_DB]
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
        results = [BY_NAME[name].decide(slot, self._binary, options) for name, options in self._solvers]
        return [PolicyOutput(result.decisions) for result in results]
