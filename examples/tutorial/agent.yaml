# PPO on the structured beamformer. The reward is only named here; --code supplies it.
scenario: scenario.yaml
env: {beam: structured, observation: structured, reward: "idea.py:fair_and_green"}
policy: shared
hidden_units: [64]
activation: silu
total_steps: 6e5
n_envs: 2048
group_size: 16
learning_rate: [3e-3, 2e-4]
exploration: [0.3, 0.04]
hyperparameters: {n_steps: 2, batch_size: 1024, n_epochs: 2, vf_coef: 0}
eval_slots: 100
