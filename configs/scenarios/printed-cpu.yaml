# The CPU constants as the paper prints them. The base station then computes at most 0.32 Mbit/s.
cycles_per_bit: 3e3
kappa: 1e-26
