# PPO for tasks with deadlines, with users that exchange nothing: each decides from its own observation.
# The training is that of tasks-agent, with fewer steps.
algorithm: ppo
family: deadlines
env: {reward_scale_mbps: 300}
policy: shared
policy_kwargs: {exchange: false}
hidden_units: [64, 64, 64]
activation: silu
total_steps: 1.2e7
n_envs: 2048
twin_envs: true
learning_rate: [5e-3, 1e-4]
exploration: [0.3, 0.08]
reward_gain: 0.3
hyperparameters: {gamma: 0.97, gae_lambda: 0.6, n_steps: 5, n_epochs: 2, batch_size: 1280, vf_coef: 128, ent_coef: 0.03}
eval_slots: 25600
eval_every_steps: 1e6
eval_baselines: [all-bs, edf, max-weight, priced]
