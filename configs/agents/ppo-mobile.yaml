# PPO on the mobile scenario, with the subspace beam.
# Many envs and short rollouts: each env is one geometry for 100 slots.
algorithm: ppo
scenario: mobile
env: {offloading: partial, beam: subspace, observation: summary, miss_penalty: 0.05, shortfall_penalty: 0.5}
total_steps: 4e6
n_envs: 1024
learning_rate: [2e-3, 1e-4]
exploration: [0.3, 0.015]
hyperparameters: {n_steps: 8}
eval_slots: 1000
