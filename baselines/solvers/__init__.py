"""The solvers of one slot. registry.py gives them their names, and the other modules here are shared by them."""
