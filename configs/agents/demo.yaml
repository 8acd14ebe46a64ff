# A short run of PPO with the subspace beam, with WMMSE-AO at the authors' stopping rule drawn beside the agent.
algorithm: ppo
env: {offloading: partial, beam: subspace, observation: summary, miss_penalty: 0.05, shortfall_penalty: 0.5}
total_steps: 8e5
n_envs: 256
learning_rate: [2e-3, 2e-4]
exploration: [0.3, 0.03]
eval_slots: 100
eval_baselines: [heuristic, "wmmse:tolerance=3e-4"]
