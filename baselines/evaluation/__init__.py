"""Scoring any policy on any problem, without torch. compare.py shows the steps in order.

    recognise.py   recognises each policy that the caller gives
    plan.py        chooses the slots, and checks that the policies fit them
    run.py         runs one policy on them
    results/       the statistics, the tables and the files

What differs between the problems is behind one interface, in problem.py. Validation and sweeps use the same parts.
"""
