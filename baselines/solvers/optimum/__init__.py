"""The `optimum` solver, which runs SQP on the exact problem, and `max-weight`, which is built on it."""
