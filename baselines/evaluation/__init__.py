"""Scoring any policy, without torch. `compare.py` shows the steps in order.

`policies` recognises each policy, `plan` chooses the slots and checks that the policies fit them, `run` is the one loop
that runs a policy, and `results` holds the statistics. Validation and sweeps use the same loop.
"""
