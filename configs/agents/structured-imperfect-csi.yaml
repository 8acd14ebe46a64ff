# PPO on the imperfect-csi scenario, with the structured beamformer.
# A violation costs what it costs the score, the slot's whole rate. Violations are rare and random, so batches are large.
algorithm: ppo
scenario: imperfect-csi
env: {offloading: partial, beam: structured, observation: structured, miss_penalty: 0.7, shortfall_penalty: 0}
policy: shared
hidden_units: [64]
activation: silu
total_steps: 8e6
n_envs: 16384
group_size: 8
learning_rate: [2e-3, 5e-5]
exploration: [0.25, 0.08]
hyperparameters: {n_steps: 2, batch_size: 8192, n_epochs: 1, vf_coef: 0}
eval_slots: 4000
eval_every_steps: 1e6
eval_baselines: ["heuristic:margin_db=1.75", "optimum:margin_db=2"]
