# One PPO agent for any number of users, antennas and watts, with binary offloading.
# Each slot gets 16 actions, and each is judged against the others.
algorithm: ppo
family: broad
env: {offloading: binary, beam: structured, observation: structured}
policy: shared
hidden_units: [192, 192]
activation: silu
total_steps: 2.4e7
n_envs: 4096
group_size: 16
learning_rate: [1.2e-3, 3e-5]
exploration: [0.25, 0.04]
hyperparameters: {n_steps: 2, batch_size: 2048, n_epochs: 2, vf_coef: 0, ent_coef: 0.003}
eval_slots: 1000
eval_every_steps: 3e6
eval_baselines: [heuristic, structured-search]
