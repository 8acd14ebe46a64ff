# SDMA with as many users as antennas. At full power they drown the radar's echo, so use it with power control.
access: sdma
n_users: 8
