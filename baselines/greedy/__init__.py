"""`greedy`: a search for the action with the highest reward in each slot, for any reward and any extensions."""
