"""Training runs: their settings, their folder, and what happens while they learn."""
