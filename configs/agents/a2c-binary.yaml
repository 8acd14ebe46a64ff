# A2C on the paper's set-up, with binary offloading and the subspace beam.
# A2C takes one gradient step a rollout, so its rollouts are short.
algorithm: a2c
env: {offloading: binary, beam: subspace, observation: summary, miss_penalty: 0.02, shortfall_penalty: 0.3}
total_steps: 4e6
n_envs: 512
twin_envs: true
learning_rate: [2e-3, 5e-5]
exploration: [0.3, 0.015]
reward_gain: 30
hyperparameters: {n_steps: 2}
