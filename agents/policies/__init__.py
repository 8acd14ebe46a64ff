"""The networks of agents, and which envs each can be used on."""
