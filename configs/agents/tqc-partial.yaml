# TQC on the paper's set-up, with partial offloading and the subspace beam.
# It needs the contrib extra. Exploration is the entropy coefficient.
algorithm: tqc
env: {offloading: partial, beam: subspace, observation: summary, miss_penalty: 0.05, shortfall_penalty: 0.5}
total_steps: 2e5
n_envs: 128
activation: relu
learning_rate: [2e-3, 1e-4]
exploration: [0.03, 0.001]
hyperparameters: {batch_size: 256, gradient_steps: 4, buffer_size: 1e5, top_quantiles_to_drop_per_net: 0}
