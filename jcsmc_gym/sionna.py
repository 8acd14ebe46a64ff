"""Channels of 3GPP TR 38.901 from Sionna, as an example of a channel function. It needs the `sionna` extra.

jcsmc evaluate general-partial heuristic --channels jcsmc_gym.sionna:urban_micro
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jcsmc_gym.channels import Channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.placement import Placement
from jcsmc_gym.errors import EnvFunctionError, InputError
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.seeds import global_generators

__all__ = ["narrowband", "urban_micro"]

_BS_HEIGHT_M, _TERMINAL_HEIGHT_M = 10.0, 1.5  # the model's own for a street canyon
_VALID_M = (10, 5000)


def urban_micro(
    scenario: Scenario,
    n_slots: int,
    rng: np.random.Generator,
    *,
    sector_deg: tuple[float, float] = (-60, 60),
    los: bool | None = None,
    shadowing: bool = True,
) -> Channels:
    """Draw independent slots from the urban micro-cell (UMi) model. Pass this function as `channels`.

    The users and the cloud server are outdoors, at the scenario's distances along the ground. The path loss and the
    shadowing are the model's, while the echoes of the target and the clutter remain the scenario's.

    Args:
        scenario: The system, which gives the sizes, the distances and the carrier frequency.
        n_slots: The number of slots to draw.
        rng: The source of all randomness.
        sector_deg: The range of angles in degrees from which the users and the cloud server are placed.
        los: True or False to force a line of sight or its absence, or None to let the model draw it.
        shadowing: Whether to add the model's shadow fading.

    Returns:
        Channels with the batch shape (n_slots,).

    Raises:
        InputError: If Sionna is not installed, or a distance is outside the model's range of 10 to 5,000 m.
    """
    geometry = Placement(scenario, n_slots, rng).fields
    distance_m = np.full((n_slots, scenario.n_users + 1), scenario.cloud_distance_m)
    distance_m[:, :-1] = geometry["user_distance_m"]
    if not (_VALID_M[0] <= distance_m.min() and distance_m.max() <= _VALID_M[1]):
        raise EnvFunctionError(f"channels: UMi holds for users and a cloud at {_VALID_M[0]} to {_VALID_M[1]:,} m")
    angle_deg = rng.uniform(*sector_deg, distance_m.shape)
    links = narrowband(_paths(scenario, distance_m, angle_deg, los, shadowing, int(rng.integers(2**63))))
    # By reciprocity the cloud receives linkᵀ·beam, which this package writes as cloudᴴ·beam.
    return Channels.from_arrays(scenario, links[:, :-1], links[:, -1].conj(), **geometry)


def narrowband(paths: Any) -> Complex:
    """Sum the path coefficients of any of Sionna's uplink models into narrowband channels.

    The base station's array must be one row at half-wavelength spacing that faces along the x axis. Angles then count
    from the x axis toward the y axis.

    Args:
        paths: Coefficients with the axes (slots, base stations, their antennas, terminals, their antennas, paths,
            times). There must be one base station, and each terminal must have one antenna.

    Returns:
        Complex amplitude gains at the first time, shape (slots, terminals, N).

    Raises:
        InputError: If the shape is not as described.
    """
    paths = np.asarray(paths)
    if paths.ndim != 7 or paths.shape[1] != 1 or paths.shape[4] != 1:
        raise InputError(f"paths: expected one base station and terminals of one antenna, got shape {paths.shape}")
    return paths[:, 0, :, :, 0, :, 0].sum(-1).mT.astype(complex)


def _paths(scenario: Scenario, distance_m: Real, angle_deg: Real, los: bool | None, shadowing: bool, seed: int) -> Any:
    try:
        import torch

        with torch.random.fork_rng():  # Sionna seeds torch's own generators, which training uses
            import sionna.phy
    except ImportError:
        raise EnvFunctionError("channels: Sionna is not installed; install this package's 'sionna' extra") from None

    angle, height = np.radians(angle_deg), np.full_like(distance_m, _TERMINAL_HEIGHT_M)
    terminals = torch.tensor(np.stack([distance_m * np.cos(angle), distance_m * np.sin(angle), height], -1)).float()
    station = torch.tensor([0, 0, _BS_HEIGHT_M]).repeat(len(terminals), 1, 1)
    with torch.no_grad(), _own_draws(sionna.phy.config):
        model = _model(scenario.n_antennas, scenario.carrier_ghz * 1e9, shadowing)
        sionna.phy.config.torch_rng("cpu").manual_seed(seed)
        still, indoors = torch.zeros_like(terminals), torch.zeros(distance_m.shape, dtype=torch.bool)
        model.set_topology(terminals, station, still, 0 * station, still, indoors, "random" if los is None else los)
        return model(1, 1.0)[0].numpy()


@contextmanager
def _own_draws(config: Any) -> Iterator[None]:
    """The model draws from Sionna's global generator, whose state is the user's."""
    state = config.torch_rng("cpu").get_state()
    try:
        with global_generators():
            yield
    finally:
        config.torch_rng("cpu").set_state(state)


def _model(n_antennas: int, carrier_hz: float, shadowing: bool) -> Any:
    """A new one each time, since a model keeps some of what it drew before."""
    from sionna.phy.channel.tr38901 import PanelArray, UMi

    terminal, station = (PanelArray(1, n, "single", "V", "omni", carrier_hz, device="cpu") for n in (1, n_antennas))
    return UMi(carrier_hz, "low", terminal, station, "uplink", enable_shadow_fading=shadowing, device="cpu")
