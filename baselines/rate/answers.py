"""Checking what a user's function returns for a slot of the paper's problem."""

import numpy as np

from baselines.evaluation.policy import PolicyOutput
from baselines.solvers.solve import Solution
from jcsmc_gym import Decision, InputError, Scenario
from jcsmc_gym.envs.actions.base import refuse_powers
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import checked


def read_decision(env_options: EnvOptions, answer: object, slot: SlotBatch) -> PolicyOutput:
    """The answer is a `Decision`, or a `Solution` that holds one."""
    decision = answer
    if isinstance(answer, Solution):
        decision = answer.decision
    if not isinstance(decision, Decision):
        raise InputError(f"expected it to return Decision(beam, bs_share) or a Solution, got {type(answer).__name__}")
    if getattr(answer, "decoding_order", None) is not None:
        raise InputError("decoding_order: a decision cannot change it; set it in the scenario")
    if not env_options.power_control:
        refuse_powers(decision)
    _check_shapes(decision, slot.scenario)

    at_chosen_powers, decisions = checked(slot, decision, binary=env_options.offloading == "binary")
    controls = {}
    if USER_POWER in at_chosen_powers.details:
        controls[USER_POWER] = at_chosen_powers.details[USER_POWER]
    return PolicyOutput(decisions, controls, getattr(answer, "converged", True))


def _check_shapes(decision: Decision, scenario: Scenario) -> None:
    """`simulate` takes a batch of decisions too, but a policy must give exactly one."""
    shapes = {"beam": (scenario.n_antennas,), "bs_share": (scenario.n_users,), "cpu_limit_w": ()}
    if decision.user_power_w is not None:
        shapes["user_power_w"] = (scenario.n_users,)
    for name, expected in shapes.items():
        shape = np.shape(getattr(decision, name))
        if shape != expected:
            raise InputError(f"{name}: expected shape {expected}, got {shape}")
