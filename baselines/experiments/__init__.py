"""Sweeps, tuning, datasets and the paper's figures. Sweeps and figures save each draw, so that they can resume."""
