"""Comparing baselines and agents on the same slots, and reporting it."""
