"""How policies for the paper's problem are evaluated. evaluation.py puts the parts together."""
