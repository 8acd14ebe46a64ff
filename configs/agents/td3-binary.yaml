# TD3 on the paper's set-up, with binary offloading and the subspace beam.
# Exploration is the deviation of the action noise.
algorithm: td3
env: {offloading: binary, beam: subspace, observation: summary, miss_penalty: 0.02, shortfall_penalty: 0.3}
total_steps: 6e5
n_envs: 256
activation: relu
learning_rate: [1e-3, 1e-4]
exploration: [0.5, 0.03]
reward_gain: 30
hyperparameters: {batch_size: 256, gradient_steps: 4, buffer_size: 2e5, learning_starts: 3e4}
