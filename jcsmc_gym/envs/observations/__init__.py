"""Observations: what an agent is shown of a slot."""
