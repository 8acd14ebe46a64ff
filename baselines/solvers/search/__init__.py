"""The fast solvers, which try many candidates and keep the best."""
