# SAC on the paper's set-up, with binary offloading and the subspace beam.
# The entropy coefficient starts high. From a low one, the agent settles on sending the same user to the
# cloud in every slot before its critic has learnt that the strongest user is the one to send.
algorithm: sac
env: {offloading: binary, beam: subspace, observation: summary, miss_penalty: 0.02, shortfall_penalty: 0.1}
total_steps: 3e6
n_envs: 256
activation: relu
learning_rate: [2e-3, 2e-4]
exploration: [4, 0.006]
reward_gain: 30
hyperparameters: {batch_size: 256, gradient_steps: 4, buffer_size: 1e6, learning_starts: 5e4}
