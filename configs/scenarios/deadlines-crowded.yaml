# For JCSMC-Tasks-v0: tasks with deadlines, from ten users that share four antennas.
n_users: 10
n_antennas: 4
min_sensing_sinr_db: 25
user_distance_range_m: [40, 100]
cloud_distance_m: 300
fading_speed_mps: 6.14  # a correlation of 0.95 from one slot to the next
tasks:
  arrival_probability: 0.07
