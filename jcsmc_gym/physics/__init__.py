"""One slot's physics, as kernels: plain loops that Numba compiles. `slot.py` puts them together."""
