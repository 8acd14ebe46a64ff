# Clutter inside the main lobe, and a threshold that makes it matter.
clutter_angles_deg: [-8, 10, 30, 60]
min_sensing_sinr_db: 34
