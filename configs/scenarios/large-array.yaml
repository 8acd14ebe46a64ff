# A 64-antenna array.
n_antennas: 64
