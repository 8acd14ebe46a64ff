"""A warm start: fit the policy's mean action to `optimum` before any reinforcement learning."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from agents.policies.models import mean_action_network
from agents.training.config import TrainConfig
from agents.training.learner_env import evaluation_set_of
from baselines.evaluation.adapters import Policy, PolicyInput
from baselines.evaluation.evaluation_set import Episode
from baselines.evaluation.run import run_episode
from baselines.solvers.solve import Solution, solve
from baselines.workers.pool import Pool
from jcsmc_gym import Channels, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for, observations_for

_UPDATES = 2000
_BATCH = 256
_MARGIN_DB = 0.3  # a fit scatters around its target, and the optimum sits on the threshold


def imitate_optimum(model: Any, config: TrainConfig, channels: Channels | None, pool: Pool) -> None:
    eval_set = evaluation_set_of(config, config.warm_start_slots, "imitation", channels, config.seed)
    eval_set = replace(eval_set, episode_slots=10)
    examples = pool.run([partial(_examples, episode, config.env) for episode in eval_set.episodes], "warm start")
    observations, actions = (torch.from_numpy(np.concatenate(part)) for part in zip(*examples, strict=True))
    network = mean_action_network(model)
    optimiser = torch.optim.Adam(network.parameters(), 2e-3)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _UPDATES)
    for _ in range(_UPDATES):
        rows = torch.randint(len(actions), (_BATCH,))
        optimiser.zero_grad()
        # Targets stop short of ±1, where a tanh output would saturate and learn no more.
        torch.nn.functional.mse_loss(network(observations[rows]), actions[rows].clamp(-0.9, 0.9)).backward()
        optimiser.step()
        decay.step()
    if hasattr(model, "actor_target"):
        model.actor_target.load_state_dict(model.actor.state_dict())


def _examples(episode: Episode, options: EnvOptions) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    observations, actions = [], []

    def teacher(scenario: Scenario, env: EnvOptions) -> Policy:
        observe, encode = observations_for(scenario, env).observe, actions_for(scenario, env).encode

        def decide(policy_input: PolicyInput) -> Solution:
            solution = solve(
                "optimum",
                scenario,
                policy_input.channels,  # type: ignore[arg-type]
                env.offloading,
                margin_db=_MARGIN_DB,
                power_control=env.power_control,
            )
            batch = policy_input.batch(scenario)
            observations.append(observe(batch))
            actions.append(encode(solution.decision, batch))
            return solution

        return decide

    run_episode(teacher, episode, options)
    return np.array(observations), np.array(actions)
