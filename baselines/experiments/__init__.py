"""Resumable Monte Carlo work: sweeps, and the curves that they and the paper's figures are made of."""
