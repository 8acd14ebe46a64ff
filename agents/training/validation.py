"""The slots on which a run is watched and its best model chosen."""

from agents.agent import Agent
from agents.config import TrainConfig
from baselines.policies import SolverPolicy, parse_spec
from baselines.scoring import play_baseline, reference
from jcsmc_gym import Channels
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.evaluation.trial import Record, Trial, first_angles_deg, play_policy
from jcsmc_gym.parallel import Pool

_EPISODE_SLOTS = 10  # many short episodes cover more geometries than a few long ones


def check_baselines(config: TrainConfig) -> None:
    env = EnvOptions(offloading=config.env.offloading, queues=config.env.queues)
    for name, options in map(parse_spec, config.eval_baselines):
        SolverPolicy(name, config.scenario, env, options)


class Validation:
    """The same slots for every training seed, and none that `evaluate` uses. Solvers run once."""

    def __init__(self, config: TrainConfig, channels: Channels | None, pool: Pool) -> None:
        queues, offloading = config.env.queues, config.env.offloading
        n_slots = config.eval_slots if channels is None else min(config.eval_slots, len(channels))
        self.trial = Trial(
            config.scenario, n_slots, 0, "validation", queues, channels, None if queues else _EPISODE_SLOTS
        )
        self._options = config.env.with_default_reward()
        self.optimum = reference(self.trial, offloading, pool)
        self.baselines = {"optimum": self.optimum}
        for spec in config.eval_baselines:
            self.baselines[spec] = play_baseline(*parse_spec(spec), self.trial, offloading, pool)
        self.angles_deg = first_angles_deg(self.trial)

    def play(self, agent: Agent) -> Record:
        return play_policy(agent, self.trial, self._options)
