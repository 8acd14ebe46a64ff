"""Scoring any policy. It needs no torch.

`entrants` makes each policy a player, `setting` chooses where they meet, and `play` is the one loop.
`compare`, `validation` and `studies` are its three uses, and `results` is what a comparison found.
"""
