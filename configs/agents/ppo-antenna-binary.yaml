# PPO with binary offloading, on the env's default spaces.
# It starts by imitating the optimum: from scratch, it learns to keep the
# first-decoded user off the cloud in every slot, which costs about 0.7%.
algorithm: ppo
env: {offloading: binary, beam: antenna, observation: full, miss_penalty: 0.5, shortfall_penalty: 0.3}
warm_start_slots: 5000
total_steps: 7e6
n_envs: 1024
activation: silu
learning_rate: [1e-3, 5e-5]
exploration: [0.15, 0.03]
hyperparameters: {batch_size: 2048}
eval_slots: 1000
