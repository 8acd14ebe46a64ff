"""Pictures of a slot. Only these modules import matplotlib."""
