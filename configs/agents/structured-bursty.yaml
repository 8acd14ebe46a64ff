# PPO on the bursty scenario, with the structured beam.
# Random arrivals move the return far more than an action does; twin envs cancel them.
algorithm: ppo
scenario: bursty
env: {offloading: partial, beam: structured, observation: structured, miss_penalty: 0.3, shortfall_penalty: 0.3}
policy: shared
hidden_units: [64]
activation: silu
total_steps: 1.6e7
n_envs: 1024
twin_envs: true
learning_rate: [3e-3, 5e-5]
exploration: [0.3, 0.05]
reward_gain: 1
hyperparameters: {gamma: 0.95, gae_lambda: 0.4, n_steps: 10, n_epochs: 2}
eval_slots: 5000
eval_every_steps: 2e6
eval_baselines: [heuristic, max-weight]
