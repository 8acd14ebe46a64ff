# PPO on the bursty scenario, with the subspace beam.
# Random arrivals move the return far more than an action does; common random numbers cancel them.
algorithm: ppo
scenario: bursty
env: {offloading: partial, beam: subspace, observation: summary, miss_penalty: 0.05, shortfall_penalty: 0.5}
total_steps: 1.2e7
n_envs: 1024
twin_envs: true
activation: silu
learning_rate: [3e-3, 1e-4]
exploration: [0.3, 0.015]
reward_gain: 1
hyperparameters: {gamma: 0.95, gae_lambda: 0.4, n_steps: 10}
eval_slots: 3000
