"""How policies for tasks with deadlines are evaluated. evaluation.py puts the parts together."""
