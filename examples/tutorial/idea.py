"""The tutorial's reward: be fair to the users, and pay for every watt."""

import numpy as np

PRICE_PER_W = 0.5


def fair_and_green(info):
    """For one env or a batch. Users are on the last axis."""
    served_mbps = info["bs_rate_mbps"] + info["cloud_rate_mbps"]
    fairness = np.log2(1 + served_mbps).mean(axis=-1)
    power_w = info["beam_power_w"] + info["cpu_power_w"]
    return fairness - PRICE_PER_W * power_w - 10 * info["cost"]
