"""Baselines for tasks with deadlines. Each chooses tiers and speeds, and the agents' action mapping does the rest."""
