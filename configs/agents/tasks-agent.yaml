# PPO for tasks with deadlines: one set of weights for both presets and any number of users.
# The reward has one scale in all scenarios, so that those with little load do not dominate the gradient.
# Its optimiser is SOAP, which needs fewer steps than Adam. With a low ent_coef, it stops trying other tiers too early.
algorithm: ppo
family: deadlines
env: {reward_scale_mbps: 300}
policy: shared
hidden_units: [64, 64, 64]
activation: silu
total_steps: 1.5e7
n_envs: 2048
twin_envs: true
learning_rate: [5e-3, 1e-4]
exploration: [0.3, 0.08]
reward_gain: 0.3
# The value loss is a mean over 16 users' small values, so it needs a large weight.
hyperparameters: {gamma: 0.97, gae_lambda: 0.6, n_steps: 5, n_epochs: 2, batch_size: 1280, vf_coef: 128, ent_coef: 0.03}
eval_slots: 25600
eval_every_steps: 1e6
eval_baselines: [all-bs, edf, max-weight, priced]
