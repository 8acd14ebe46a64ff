"""Beamformers that are built in closed form or by a short search, for the action mappings and the solvers."""
