"""Monte Carlo studies: the paper's figures, and sweeps of any scenario field."""
