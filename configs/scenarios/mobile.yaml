# A new geometry in every episode, a moving target, and Rician fading at walking speed.
user_distance_range_m: [40, 80]
user_angle_range_deg: [-60, 60]
target_angle_range_deg: [-20, 20]
target_distance_range_m: [40, 55]
clutter_angle_ranges_deg: [[-75, -50], [-50, -30], [30, 50], [50, 75]]
clutter_distance_range_m: [40, 70]
weight_range: [0.8, 1.2]
random_reflection_phases: true
slot_ms: 5
target_speed_mps: 15
fading_speed_mps: 1.5
rician_k_db: 3
