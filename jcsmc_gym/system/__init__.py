"""The physics of one slot."""
