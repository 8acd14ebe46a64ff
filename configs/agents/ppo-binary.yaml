# PPO on the paper's set-up, with binary offloading and the subspace beam.
# Slots are independent, so there is no discounting (gamma 0). A mild penalty with a slope lets the agent
# learn to sit just above the sensing threshold.
algorithm: ppo
env: {offloading: binary, beam: subspace, observation: summary, miss_penalty: 0.02, shortfall_penalty: 0.3}
total_steps: 5e6
n_envs: 512
learning_rate: [2e-3, 1e-4]
exploration: [0.3, 0.008]
reward_gain: 30
