"""The actions and the observation that are free of the scenario's scale and of the number of antennas."""
