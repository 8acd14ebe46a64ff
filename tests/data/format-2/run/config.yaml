format_version: 1
algorithm: ppo
scenario:
  n_antennas: 8
  n_users: 3
  access: noma
  decoding_order: null
  weights: [1.0]
  user_distance_m: [60.0]
  cloud_distance_m: 100.0
  target_angle_deg: 0.0
  target_distance_m: 50.0
  clutter_angles_deg: [-60.0, -30.0, 30.0, 60.0]
  clutter_distance_m: [50.0]
  bs_power_dbm: 30.0
  user_power_dbm: 15.0
  noise_dbm: -80.0
  bandwidth_mhz: 30.0
  min_sensing_sinr_db: 30.0
  cycles_per_bit: 300.0
  kappa: 1.0e-32
  user_distance_range_m: null
  user_angle_range_deg: null
  target_angle_range_deg: null
  target_distance_range_m: null
  clutter_angle_ranges_deg: null
  clutter_distance_range_m: null
  weight_range: null
  random_reflection_phases: false
  slot_ms: 1.0
  carrier_ghz: 3.5
  fading_speed_mps: null
  target_speed_mps: 0.0
  rician_k_db: null
  csi_error_variance: 0.0
  csi_delay_slots: 0
  target_angle_error_deg: 0.0
  queue: null
env: {offloading: partial, queues: false, beam: subspace, observation: summary, miss_penalty: 1.0,
  shortfall_penalty: 1.0, reward_scale_mbps: null, random_start: false}
channels: null
seed: 0
total_steps: 512
n_envs: 16
hidden_units: [8]
activation: tanh
learning_rate: [0.001, 0.0001]
exploration: [0.3, 0.03]
twin_envs: false
reward_gain: 10.0
hyperparameters: {gamma: 0.0, gae_lambda: 0.9, n_steps: 8, vf_coef: 0.5, ent_coef: 0.0,
  max_grad_norm: 0.5, normalize_advantage: true, batch_size: 64, n_epochs: 4, clip_range: 0.2}
warm_start_slots: 0
eval_every_steps: 256
eval_slots: 10
eval_baselines: [heuristic]
checkpoint_every_steps: 256
