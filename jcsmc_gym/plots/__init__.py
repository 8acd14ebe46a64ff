"""Pictures of a slot, and the words on axes."""
