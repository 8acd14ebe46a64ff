"""The benchmark: its protocol, the returns of the classical baselines, and the result of a method."""
