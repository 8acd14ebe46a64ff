# PPO on the bursty scenario, with the structured beamformer.
# Random arrivals move the return far more than an action does; common random numbers cancel them.
algorithm: ppo
scenario: bursty
env: {offloading: partial, beam: structured, observation: structured, miss_penalty: 0.3, shortfall_penalty: 0.3}
policy: shared
hidden_units: [64, 64]
activation: silu
total_steps: 2.8e7
n_envs: 1024
twin_envs: true
learning_rate: [2e-3, 3e-5]
exploration: [0.25, 0.03]
reward_gain: 1
hyperparameters: {gamma: 0.97, gae_lambda: 0.4, n_steps: 10, n_epochs: 2}
eval_slots: 5000
eval_every_steps: 4e6
eval_baselines: [heuristic, max-weight]
