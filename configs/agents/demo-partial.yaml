# A short run for `make demo`: the structured beamformer on the paper's set-up, with partial offloading.
algorithm: ppo
env: {offloading: partial, beam: structured, observation: structured}
policy: shared
hidden_units: [64]
activation: silu
total_steps: 1e6
n_envs: 4096
group_size: 16
learning_rate: [3e-3, 2e-4]
exploration: [0.3, 0.04]
hyperparameters: {n_steps: 2, batch_size: 1024, n_epochs: 2, vf_coef: 0}
eval_slots: 100
eval_every_steps: 1e5
eval_baselines: [heuristic, paper]
