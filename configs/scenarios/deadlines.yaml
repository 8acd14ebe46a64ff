# For JCSMC-Tasks-v0: tasks with deadlines, from six users of which the distant ones are short of energy.
n_users: 6
user_distance_range_m: [40, 200]
cloud_distance_m: 300
fading_speed_mps: 6.14  # a correlation of 0.95 from one slot to the next
tasks:
  arrival_probability: 0.09
