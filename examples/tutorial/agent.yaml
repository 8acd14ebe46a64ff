# PPO on the structured beamformer. The reward is only named here; --code supplies it.
scenario: scenario.yaml
env: {beam: structured, observation: structured, reward: "idea.py:fair_and_green"}
policy: shared                # one network for all users
hidden_units: [64]
activation: silu
total_steps: 6e5
n_envs: 2048
group_size: 16                # try 16 actions on each slot; remove this with queues
learning_rate: [3e-3, 2e-4]   # at the start and at the end
exploration: [0.3, 0.04]      # the actions' standard deviation, likewise
hyperparameters: {n_steps: 2, batch_size: 1024, n_epochs: 2, vf_coef: 0}  # PPO's own
eval_slots: 100               # the slots on which the best model is chosen
eval_baselines: [heuristic, greedy]
