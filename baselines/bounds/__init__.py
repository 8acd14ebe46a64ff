"""Upper bounds: on the rate in a slot, and on the reward in an episode with queues."""
