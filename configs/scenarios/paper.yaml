# The paper's set-up, which is also the default.
# Powers, the cloud's distance and the CPU constants are those of the authors' published code.
n_antennas: 8
n_users: 3
access: noma
weights: 1
user_distance_m: 60
cloud_distance_m: 100
target_angle_deg: 0
target_distance_m: 50
clutter_angles_deg: [-60, -30, 30, 60]
clutter_distance_m: 50
bs_power_dbm: 30
user_power_dbm: 15
noise_dbm: -80
bandwidth_mhz: 30
min_sensing_sinr_db: 30
cycles_per_bit: 300
kappa: 1e-32
