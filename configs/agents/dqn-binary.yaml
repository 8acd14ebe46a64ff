# DQN on the paper's set-up, choosing only each user's tier; a solver finds the beam.
# Exploration is the share of random actions.
algorithm: dqn
env: {offloading: binary, observation: summary}
offloading_only: discrete
total_steps: 1.5e5
n_envs: 64
activation: relu
learning_rate: [2e-3, 5e-5]
exploration: [1, 0.3]
reward_gain: 20
hyperparameters: {batch_size: 256, gradient_steps: 4, buffer_size: 1.5e5}
