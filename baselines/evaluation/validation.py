"""The slots on which a training run is watched and its best model chosen."""

from dataclasses import replace
from functools import partial
from typing import Any

from baselines.evaluation.compare import records_of
from baselines.evaluation.entrants import Entrant
from baselines.evaluation.play import Record, play_trial, reference
from baselines.evaluation.players import network_player
from baselines.evaluation.setting import choose_modes
from baselines.evaluation.trial import Trial
from jcsmc_gym import InputError
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.parallel import HERE, Pool

_EPISODE_SLOTS = 10  # many short episodes cover more geometries than a few long ones


class Validation:
    """The same slots for every training seed, and none that `evaluate` uses. Rivals are played once."""

    def __init__(self, trial: Trial, env: EnvOptions, rivals: list[Entrant], pool: Pool) -> None:
        """`trial` says where the agent trains, and on how many slots it is to be watched."""
        length = None if env.queues or trial.family else _EPISODE_SLOTS
        self.trial, self._env = replace(trial, purpose="validation", episode_slots=length), env.judged_by(env.reward)
        self.optimum = reference(self.trial, env.offloading, pool)
        self.rivals = {"optimum": self.optimum}
        for rival, envs in zip(rivals, rivals_envs(rivals, self.trial, env), strict=True):
            self.rivals[rival.name] = records_of(rival, envs, self.trial, pool)[0]
        self.angles_deg = self.trial.first_slot().angles_deg

    def play(self, agent: Any) -> Record:
        return play_trial(partial(network_player, agent), self.trial, self._env, HERE, "the agent")


def rivals_envs(rivals: list[Entrant], trial: Trial, env: EnvOptions) -> list[list[EnvOptions]]:
    """Each rival's options, or an error for one that cannot be drawn beside the agent."""
    for rival, mode in zip(rivals, choose_modes(rivals, env.offloading), strict=True):
        if mode != env.offloading or len(rival.members) > 1:
            raise InputError(f"{rival.name}: expected one policy with the agent's {env.offloading} offloading")
    return [rival.envs_for(trial, env.offloading) for rival in rivals]
