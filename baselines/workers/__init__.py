"""Running jobs on several cores or on a cluster, with the results that one process would give."""
