# PPO with an LSTM on the paper's set-up, with partial offloading and the antenna beam.
# It needs the contrib extra. Memory can help only where slots are linked, as with late estimates.
algorithm: recurrent-ppo
env: {offloading: partial, beam: antenna, observation: full, miss_penalty: 0.3, shortfall_penalty: 0.3}
policy_kwargs: {lstm_hidden_size: 64}
hidden_units: [64]
total_steps: 1e6
n_envs: 512
learning_rate: [3e-3, 2e-4]
exploration: [0.3, 0.05]
hyperparameters: {n_steps: 10, batch_size: 1280}
