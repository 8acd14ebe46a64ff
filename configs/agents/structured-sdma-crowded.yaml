# PPO with users' power control on the sdma-crowded scenario.
algorithm: ppo
scenario: sdma-crowded
env: {offloading: partial, beam: structured, observation: structured, power_control: true, miss_penalty: 0.6, shortfall_penalty: 0.2}
policy: shared
hidden_units: [128, 128]
activation: silu
total_steps: 1.6e7
n_envs: 8192
group_size: 16
learning_rate: [1e-3, 5e-5]
exploration: [0.3, 0.04]
hyperparameters: {n_steps: 2, batch_size: 2048, n_epochs: 2, vf_coef: 0}
eval_slots: 60
eval_every_steps: 1e6
eval_baselines: [heuristic]
