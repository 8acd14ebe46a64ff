"""A warm start: fit the policy's mean action to `optimum` before any reinforcement learning."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3 import TD3
from stable_baselines3.common.base_class import BaseAlgorithm

from agents.policies.models import mean_action_network
from agents.training.config import TrainConfig
from agents.training.learner_env import evaluation_set_of
from baselines.evaluation.evaluation_set import Episode
from baselines.evaluation.policy import Policy, PolicyInput
from baselines.evaluation.run import run_episode
from baselines.solvers.solve import Solution, solve
from baselines.workers.pool import Pool
from jcsmc_gym import Channels, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for, observations_for

_UPDATES = 2000
_BATCH_SIZE = 256
_LEARNING_RATE = 2e-3
_EPISODE_SLOTS = 10
_MARGIN_DB = 0.3  # a fit scatters around its target, and the optimum sits on the threshold
_LARGEST_TARGET = 0.9  # at ±1, a tanh output would saturate and learn no more


class _Examples(NamedTuple):
    """The observation and the optimum's action in each slot of an episode."""

    observations: NDArray[np.float32]
    actions: NDArray[np.float32]


def imitate_optimum(model: BaseAlgorithm, config: TrainConfig, channels: Channels | None, pool: Pool) -> None:
    """Solve the config's `warm_start_slots`, and fit the model's actor to the solutions."""
    eval_set = evaluation_set_of(config, config.warm_start_slots, "imitation", channels, config.seed)
    episodes = replace(eval_set, episode_slots=_EPISODE_SLOTS).episodes
    examples = pool.run([partial(_examples_in, episode, config.env) for episode in episodes], "warm start")
    observations = np.concatenate([each.observations for each in examples])
    actions = np.concatenate([each.actions for each in examples])
    _fit(mean_action_network(model), torch.from_numpy(observations), torch.from_numpy(actions))
    if isinstance(model, TD3):
        model.actor_target.load_state_dict(model.actor.state_dict())


def _fit(network: torch.nn.Module, observations: torch.Tensor, actions: torch.Tensor) -> None:
    targets = actions.clamp(-_LARGEST_TARGET, _LARGEST_TARGET)
    optimiser = torch.optim.Adam(network.parameters(), _LEARNING_RATE)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _UPDATES)
    for _ in range(_UPDATES):
        rows = torch.randint(len(targets), (_BATCH_SIZE,))
        optimiser.zero_grad()
        loss = torch.nn.functional.mse_loss(network(observations[rows]), targets[rows])
        loss.backward()
        optimiser.step()
        decay.step()


def _examples_in(episode: Episode, options: EnvOptions) -> _Examples:
    observations = []
    actions = []

    def recording_optimum(scenario: Scenario, env: EnvOptions) -> Policy:
        observation_builder = observations_for(scenario, env)
        action_mapping = actions_for(scenario, env)

        def decide(policy_input: PolicyInput) -> Solution:
            solution = solve(
                "optimum",
                scenario,
                cast(Channels, policy_input.channels),
                env.offloading,
                margin_db=_MARGIN_DB,
                power_control=env.power_control,
            )
            batch = policy_input.batch(scenario)
            observations.append(observation_builder.observe(batch))
            actions.append(action_mapping.encode(solution.decision, batch))
            return solution

        return decide

    run_episode(recording_optimum, episode, options)
    return _Examples(np.array(observations), np.array(actions))
