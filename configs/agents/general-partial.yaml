# One PPO agent for any number of users, antennas and watts, with partial offloading.
# Each slot gets 16 actions, and each is judged against the others.
algorithm: ppo
family: wide
env: {offloading: partial, beam: structured, observation: structured}
policy: shared
hidden_units: [128, 128]
activation: silu
total_steps: 1e7
n_envs: 8192
group_size: 16
learning_rate: [2e-3, 5e-5]
exploration: [0.3, 0.04]
hyperparameters: {n_steps: 2, batch_size: 2048, n_epochs: 2, vf_coef: 0}
eval_slots: 1000
eval_every_steps: 1e6
eval_baselines: [heuristic, structured-search]
