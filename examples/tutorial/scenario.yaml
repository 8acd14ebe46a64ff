# Four users from near to far, on twelve antennas.
n_antennas: 12
n_users: 4
user_distance_m: [40, 60, 90, 130]
bs_power_dbm: 33
