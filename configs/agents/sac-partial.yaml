# SAC on the paper's set-up, with partial offloading and the subspace beam.
# Exploration is SAC's entropy coefficient.
algorithm: sac
env: {offloading: partial, beam: subspace, observation: summary, miss_penalty: 0.05, shortfall_penalty: 0.5}
total_steps: 6e5
n_envs: 128
activation: relu
learning_rate: [2e-3, 1e-4]
exploration: [0.03, 0.001]
hyperparameters: {batch_size: 256, gradient_steps: 4, buffer_size: 1e5}
