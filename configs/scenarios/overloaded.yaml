# More users than antennas.
n_antennas: 4
n_users: 6
min_sensing_sinr_db: 20
