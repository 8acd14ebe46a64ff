# For RL Zoo's --conf-file; docs/training.md has the command.
JCSMC-Partial-v0: &ppo
  policy: MlpPolicy
  n_timesteps: 200000
  n_envs: 8
  n_steps: 256
  batch_size: 256
  n_epochs: 4
  gamma: 0.0
  learning_rate: 0.001
  policy_kwargs: "dict(log_std_init=-1.5)"

JCSMC-Binary-v0: *ppo
JCSMC-Structured-Partial-v0: &structured
  <<: *ppo
  policy_kwargs: "dict(log_std_init=-0.7)"

JCSMC-Structured-Binary-v0: *structured

# With queues and tasks, an action affects later slots.
JCSMC-Queue-Partial-v0: &queues
  <<: *ppo
  gamma: 0.9

JCSMC-Queue-Binary-v0: *queues

JCSMC-Tasks-v0: &tasks
  <<: *structured
  n_timesteps: 1000000
  gamma: 0.9

JCSMC-Tasks-Crowded-v0: *tasks
JCSMC-Imperfect-CSI-v0: *structured
JCSMC-SDMA-Crowded-v0: *structured
JCSMC-Bursty-v0:
  <<: *structured
  gamma: 0.9
