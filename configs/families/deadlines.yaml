# Tasks with deadlines: both presets, with 4 to 16 users and from half to twice their load.
# A value that is listed twice is drawn twice as often. Crowded cells are the harder ones to learn.
n_users: [4, 6, 6, 8, 10, 10, 10, 10, 16]
n_antennas: [4, 4, 8]
floor_below_best_db: [7, 8.1]
user_distance_range_m: {choice: [[40, 100], [40, 100], [40, 200]]}
cloud_distance_m: 300
fading_speed_mps: 6.14
tasks:
  arrival_probability: {choice: [{range: [0.06, 0.1]}, {range: [0.06, 0.1]}, {range: [0.03, 0.19]}]}
