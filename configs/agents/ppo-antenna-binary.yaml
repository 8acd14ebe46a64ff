# On the env's default spaces. The beam is harder to place exactly, so a miss costs more in training.
algorithm: ppo
env: {offloading: binary, beam: antenna, observation: full, miss_penalty: 0.3, shortfall_penalty: 0.3}
total_steps: 1e7
n_envs: 1024
activation: silu
learning_rate: [2e-3, 1e-4]
exploration: [0.4, 0.03]
hyperparameters: {batch_size: 2048}
