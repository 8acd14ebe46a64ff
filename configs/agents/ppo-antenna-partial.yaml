# PPO with partial offloading, on the env's default spaces.
# The beam is harder to place exactly, so a violation costs more in training.
algorithm: ppo
env: {offloading: partial, beam: antenna, observation: full, miss_penalty: 0.3, shortfall_penalty: 0.3}
total_steps: 6e6
n_envs: 512
activation: silu
learning_rate: [2e-3, 1e-4]
exploration: [0.3, 0.03]
