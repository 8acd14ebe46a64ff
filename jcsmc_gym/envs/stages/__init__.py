"""The *stages* of a slot, which run around its physics: the problem's workload, a user's extensions, and power control.

Each is a `SlotStage` (base.py). The simulator, the spaces and evaluation know only the `StageStack` of them (stack.py).
"""
