"""What the benchmarks share."""


def report(name: str, value: float, *, at_least: float | None = None, at_most: float | None = None) -> None:
    """Print a measured value beside its target."""
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    target = f">= {at_least:g}" if at_least is not None else f"<= {at_most:g}"
    print(f"{name:58}{value:12,.3f}   target {target:9}{'met' if met else 'MISSED'}", flush=True)
