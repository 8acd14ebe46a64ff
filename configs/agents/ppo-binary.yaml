algorithm: ppo
env: {offloading: binary, beam: subspace, observation: summary, miss_penalty: 0.05, shortfall_penalty: 0.5}
total_steps: 2e6
n_envs: 512
learning_rate: [2e-3, 1e-4]
exploration: [0.3, 0.02]
