# One agent for the whole wide family. Each slot gets 16 actions, and each is judged against the others.
algorithm: ppo
family: wide
env: {offloading: binary, beam: structured, observation: structured}
policy: shared
hidden_units: [128, 128]
activation: silu
total_steps: 6e6
n_envs: 8192
group_size: 16
learning_rate: [3e-3, 1e-4]
exploration: [0.3, 0.05]
hyperparameters: {n_steps: 2, batch_size: 2048, n_epochs: 2, vf_coef: 0}
