"""A network that imitates the scheduler `priced`: python examples/imitation.py [STEPS [UPDATES [SLOTS]]]"""

import sys

import gymnasium as gym
import numpy as np
import torch

import agents
import baselines

N_ENVS = 256
BATCH_SIZE = 256


def collect(envs, n_steps):
    """The observations that `priced` meets and its actions, each with one row a slot."""
    teacher = baselines.make_policy("priced", envs)
    observation, _ = envs.reset(seed=0)
    observations = []
    actions = []
    for _ in range(n_steps):
        action, _ = teacher.predict(observation)
        observations.append(observation)
        actions.append(action)
        observation, *_ = envs.step(action)
    return torch.tensor(np.concatenate(observations)), torch.tensor(np.concatenate(actions))


class Student(torch.nn.Sequential):
    def predict(self, observation):
        with torch.no_grad():
            return self(torch.as_tensor(observation)).numpy()


def fit(observations, actions, n_updates):
    torch.manual_seed(0)
    student = Student(
        torch.nn.Linear(observations.shape[1], 256),
        torch.nn.SiLU(),
        torch.nn.Linear(256, 256),
        torch.nn.SiLU(),
        torch.nn.Linear(256, actions.shape[1]),
    )
    optimizer = torch.optim.Adam(student.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, n_updates)
    for _ in range(n_updates):
        rows = torch.randint(len(actions), (BATCH_SIZE,))
        loss = torch.nn.functional.l1_loss(student(observations[rows]), actions[rows])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return student


def main(n_steps=1000, n_updates=10_000, n_slots=100_000):
    envs = gym.make_vec("jcsmc_gym:JCSMC-Tasks-v0", N_ENVS)
    student = fit(*collect(envs, int(n_steps)), int(n_updates))
    return agents.evaluate({"imitation": (student, envs), "priced": "priced", "all-bs": "all-bs"}, n_slots=int(n_slots))


if __name__ == "__main__":
    print(main(*sys.argv[1:]))
