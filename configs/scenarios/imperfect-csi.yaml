# Estimates that are one slot late and noisy, and an uncertain target angle.
fading_speed_mps: 8
csi_delay_slots: 1
csi_error_variance: 0.05
target_angle_error_deg: 1.5
