"""Action mappings: from an agent's action to the decision that it stands for."""
