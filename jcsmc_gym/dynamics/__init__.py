"""What changes from slot to slot: geometry, fading, estimates and queues.

To add a channel model:

1. Add its fields to `Scenario`, switched off by default.
2. Extend fading.py, or write a class with a method `take(n_slots)` as in replay.py and choose it in
   `Simulator._source`. Draw no random number while the model is off, so that existing seeds keep their channels.
3. If it makes slots depend on each other, say so in `EvaluationSet.independent`, on which the intervals rely.
"""
