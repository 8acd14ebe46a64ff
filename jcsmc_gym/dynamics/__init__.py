"""What changes from slot to slot: geometry, fading, estimates and queues."""
