"""What takes part in a slot besides the physics: a workload, users' power control, and a user's own `Extension`.

Each is a `SlotExtension` (base.py). The simulator, the spaces and evaluation know only the `ExtensionStack` of them.
"""
