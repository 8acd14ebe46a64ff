# PPO on the imperfect-csi scenario, with the subspace beam.
# A violation costs about what it costs the score, the slot's whole rate. Violations are rare and random, so batches
# are large.
algorithm: ppo
scenario: imperfect-csi
env: {offloading: partial, beam: subspace, observation: summary, miss_penalty: 0.6, shortfall_penalty: 2}
total_steps: 8e6
n_envs: 2048
twin_envs: true
learning_rate: [1e-3, 3e-5]
exploration: [0.3, 0.05]
reward_gain: 3
hyperparameters: {n_steps: 16, batch_size: 4096}
eval_slots: 4000
eval_every_steps: 2e6
