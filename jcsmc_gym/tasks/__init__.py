"""The problem of indivisible tasks with deadlines. problem.py puts its parts together."""
