# The wide family, but in a quarter of the scenarios the users differ far more in strength, and in a quarter the cloud does.
n_users: {range: [2, 8]}
n_antennas: [4, 8, 16, 32, 64]
bs_power_dbm: {range: [24, 42]}
access: [noma, sdma]
sdma_spare_antennas: 2
user_distance_range_m: {choice: [[40, 80], [40, 80], [40, 80], [25, 400]]}
cloud_distance_m: {choice: [100, 100, 100, {range: [40, 800]}]}
weight_range: {choice: [none, [0.5, 1.5]]}
target_angle_deg: {range: [-20, 20]}
clutter_offsets_deg: [[-35, -8], [8, 35]]
clutter_angles_deg: [{range: [-75, -45]}, {range: [45, 75]}]
floor_below_best_db: [4, 16]
highest_floor_db: 40
