"""PPO in plain PyTorch, for any id: python examples/ppo.py JCSMC-Structured-Binary-v0"""

import argparse
import time
from collections import defaultdict

import gymnasium as gym
import numpy as np
import torch
from torch import nn

import agents  # this also registers the ids

N_ENVS = 128
ROLLOUT_STEPS = 32
BATCH_SIZE = 512
N_EPOCHS = 4
LEARNING_RATE = 1e-3
CLIP = 0.2
GAE_LAMBDA = 0.8
MULTIPLIER_RATE = 0.1
N_VALIDATIONS = 10


def network(n_inputs, n_outputs):
    last = nn.Linear(64, n_outputs)
    nn.init.orthogonal_(last.weight, 0.01)  # so that learning starts from the zero action
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(n_inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), last)


class Policy(nn.Module):
    def __init__(self, n_inputs, n_actions):
        super().__init__()
        self.actor = network(n_inputs, n_actions)
        self.critic = network(n_inputs, 1)
        self.log_std = nn.Parameter(torch.full((n_actions,), -0.7))

    def distribution(self, observations):
        return torch.distributions.Normal(self.actor(observations), self.log_std.exp(), validate_args=False)

    def value(self, observations):
        return self.critic(observations).squeeze(-1)

    @torch.no_grad()
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        """This method is all that `evaluate` and the logger need."""
        return self.actor(torch.as_tensor(observation)).clamp(-1, 1).numpy(), None


@torch.no_grad()
def collect(envs, observations, policy, logger, gamma, multiplier):
    """Returns a rollout, whose tensors have the axes (step, env), and the observations after it."""
    steps = defaultdict(list)
    for _ in range(ROLLOUT_STEPS):
        seen = torch.as_tensor(observations)
        distribution = policy.distribution(seen)
        actions = distribution.sample()
        observations, rewards, terminated, truncated, info = envs.step(actions.numpy())
        logger.add_step(info, rewards)

        # All envs end their episodes together, so the final entries are there for all or for none.
        costs = info.get("final_info", info)["cost"]
        reached = observations
        if "final_obs" in info:
            reached = np.stack(info["final_obs"])
        earned = (1 - gamma) * (rewards - multiplier * costs)  # the factor keeps the values of order 1
        next_values = policy.value(torch.as_tensor(reached)) * torch.as_tensor(~terminated)
        values = policy.value(seen)

        steps["observation"].append(seen)
        steps["action"].append(actions)
        steps["log_prob"].append(distribution.log_prob(actions).sum(-1))
        steps["value"].append(values)
        steps["advantage"].append(torch.as_tensor(earned).float() + gamma * next_values - values)
        steps["goes_on"].append(torch.as_tensor(~(terminated | truncated)))
        steps["cost"].append(torch.as_tensor(costs).float())

    rollout = {name: torch.stack(tensors) for name, tensors in steps.items()}
    advantages = rollout["advantage"]
    for step in reversed(range(ROLLOUT_STEPS - 1)):
        advantages[step] += gamma * GAE_LAMBDA * rollout["goes_on"][step] * advantages[step + 1]
    rollout["return"] = advantages + rollout["value"]
    return rollout, observations


def update(policy, optimizer, rollout):
    samples = {name: tensor.flatten(0, 1) for name, tensor in rollout.items()}
    for _ in range(N_EPOCHS):
        for rows in torch.randperm(N_ENVS * ROLLOUT_STEPS).split(BATCH_SIZE):
            batch = {name: tensor[rows] for name, tensor in samples.items()}
            advantages = (batch["advantage"] - batch["advantage"].mean()) / (batch["advantage"].std() + 1e-8)
            log_probs = policy.distribution(batch["observation"]).log_prob(batch["action"]).sum(-1)
            ratios = (log_probs - batch["log_prob"]).exp()
            gain = torch.min(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages).mean()
            value_loss = nn.functional.mse_loss(policy.value(batch["observation"]), batch["return"])
            optimizer.zero_grad()
            (value_loss - gain).backward()
            optimizer.step()


def usual_gamma(env_id):
    """Only with queues or tasks does an action affect later slots."""
    if any(word in env_id for word in ("Queue", "Bursty", "Tasks")):
        return 0.9
    return 0.0


def train(env_id, n_steps, folder, seed=0, gamma=None, cost_limit=None, logger_options=None, **env_options):
    """Returns the policy and its envs. With a `cost_limit`, a Lagrange multiplier holds the mean cost to it.

    The default `gamma` depends only on the id, so pass your own if the `env_options` add queues or a battery.
    """
    torch.manual_seed(seed)
    envs = gym.make_vec(env_id, N_ENVS, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP, **env_options)
    if gamma is None:
        gamma = usual_gamma(env_id)
    policy = Policy(envs.single_observation_space.shape[0], envs.single_action_space.shape[0])
    optimizer = torch.optim.Adam(policy.parameters(), LEARNING_RATE)
    n_rollouts = max(n_steps // (N_ENVS * ROLLOUT_STEPS), 1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, n_rollouts)
    validate_every = max(n_rollouts // N_VALIDATIONS, 1)
    multiplier = 0.0

    observations, _ = envs.reset(seed=seed)
    with agents.TensorBoardLogger(envs, folder, **(logger_options or {})) as logger:
        logger.validate(policy, 0)
        for n_done in range(1, n_rollouts + 1):
            rollout, observations = collect(envs, observations, policy, logger, gamma, multiplier)
            update(policy, optimizer, rollout)
            schedule.step()
            if cost_limit is not None:
                excess = rollout["cost"].mean().item() - cost_limit
                multiplier = max(multiplier + MULTIPLIER_RATE * excess, 0.0)

            step = n_done * N_ENVS * ROLLOUT_STEPS
            logger.write_means(step)
            logger.write({"train/std": policy.log_std.exp().mean().item(), "train/multiplier": multiplier}, step)
            if n_done % validate_every == 0 or n_done == n_rollouts:
                print(f"{step:,} steps: {logger.validate(policy, step):.2%}")
    return policy, envs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("env_id")
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default=time.strftime("runs/ppo-%Y%m%d-%H%M%S"))
    arguments = parser.parse_args()

    torch.set_num_threads(1)
    policy, envs = train(arguments.env_id, arguments.steps, arguments.out, arguments.seed)
    rival = "all-bs" if "Tasks" in arguments.env_id else "heuristic"
    print(agents.evaluate({"PPO": (policy, envs), rival: rival}, workers=1))


if __name__ == "__main__":
    main()
