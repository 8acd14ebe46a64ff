"""The problem of indivisible tasks with deadlines. problem.py puts its parts together.

One step passes through them in this order:

    actions.py       from an action to each user's choice and wanted rate
    planner.py       from those to a `ScheduleBatch`: a beamformer, rates and powers that keep every limit
    slot.py          the rates that the schedule achieves on the true channels
    workload.py      the end of the slot, by the rules in dynamics.py: work, deadlines, arrivals and batteries
    observations.py  the next observation, from what each task needs at each tier (needs.py)
"""
