"""The rule of `edf`: earliest deadline first, with admission control."""

from baselines.schedulers.admission import Candidate, Rating, user_share
from baselines.schedulers.options import EdfOptions
from jcsmc_gym.compiling import kernel, layout_of
from jcsmc_gym.physics.algebra import TINY, Real
from jcsmc_gym.tasks.needs import Load
from jcsmc_gym.tasks.slot import LOCAL

_OPTION = layout_of(*EdfOptions.model_fields)


@kernel
def edf_rating(options: Real, load: Load, candidate: Candidate) -> Rating:
    """The best tier is the one at which a task takes least of the user's and the base station's resources."""
    need = candidate.need
    weighted_budget_share = options[_OPTION.budget_weight] * need.bs_w / (load.budget_w + TINY)
    merit = -(user_share(need) + weighted_budget_share)
    if candidate.tier == LOCAL:
        return Rating(merit, options[_OPTION.local_speed])
    return Rating(merit, options[_OPTION.speed])
