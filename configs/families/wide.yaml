# 2 to 8 users, 4 to 64 antennas, 24 to 42 dBm, both access schemes, and random angles, weights and floors.
n_users: {range: [2, 8]}
n_antennas: [4, 8, 16, 32, 64]
bs_power_dbm: {range: [24, 42]}
access: [noma, sdma]
sdma_spare_antennas: 2
user_distance_range_m: [40, 80]
weight_range: {choice: [none, [0.5, 1.5]]}
target_angle_deg: {range: [-20, 20]}
clutter_offsets_deg: [[-35, -8], [8, 35]]
clutter_angles_deg: [{range: [-75, -45]}, {range: [45, 75]}]
floor_below_best_db: [4, 16]
highest_floor_db: 40
