"""Channels of 3GPP TR 38.901 from Sionna, as an example of a channel function. It needs the `sionna` extra.

jcsmc evaluate general-partial heuristic --channels jcsmc_gym.sionna:urban_micro
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym.channels import Channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.placement import Placement
from jcsmc_gym.errors import EnvFunctionError, InputError
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.seeds import global_generators

__all__ = ["narrowband", "urban_micro"]

# The model's own heights for a street canyon, and the distances for which it holds.
_BS_HEIGHT_M = 10.0
_TERMINAL_HEIGHT_M = 1.5
_NEAREST_M = 10
_FARTHEST_M = 5000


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

    # Sionna's terminals are the users and then the cloud server.
    distance_m = np.full((n_slots, scenario.n_users + 1), scenario.cloud_distance_m)
    distance_m[:, :-1] = geometry["user_distance_m"]
    if distance_m.min() < _NEAREST_M or distance_m.max() > _FARTHEST_M:
        raise EnvFunctionError(f"channels: UMi holds for users and a cloud at {_NEAREST_M} to {_FARTHEST_M:,} m")
    angle_deg = rng.uniform(*sector_deg, distance_m.shape)

    seed = int(rng.integers(2**63))
    paths = _draw_paths(scenario, _positions_m(distance_m, angle_deg), los, shadowing, seed)
    links = narrowband(paths)
    uplink = links[:, :-1]
    # By reciprocity the cloud receives linkᵀ·beam, which this package writes as cloudᴴ·beam.
    cloud = links[:, -1].conj()
    return Channels.from_arrays(scenario, uplink, cloud, **geometry)


def narrowband(paths: ArrayLike) -> Complex:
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
    by_path = paths[:, 0, :, :, 0, :, 0]  # (slots, N, terminals, paths)
    gains = by_path.sum(axis=-1)
    return gains.mT.astype(complex)


def _positions_m(distance_m: Real, angle_deg: Real) -> Real:
    """The terminals' coordinates x, y and z, shape (slots, terminals, 3)."""
    angle_rad = np.radians(angle_deg)
    x_m = distance_m * np.cos(angle_rad)
    y_m = distance_m * np.sin(angle_rad)
    z_m = np.full_like(distance_m, _TERMINAL_HEIGHT_M)
    return np.stack([x_m, y_m, z_m], axis=-1)


def _draw_paths(scenario: Scenario, positions_m: Real, los: bool | None, shadowing: bool, seed: int) -> Complex:
    """The model's path coefficients for terminals at these positions, in the form that `narrowband` takes."""
    try:
        import torch

        with torch.random.fork_rng():  # Sionna seeds torch's own generators, which training uses
            import sionna.phy
    except ImportError:
        raise EnvFunctionError("channels: Sionna is not installed; install this package's 'sionna' extra") from None

    n_slots, n_terminals, _ = positions_m.shape
    terminals_m = torch.tensor(positions_m).float()
    station_m = torch.tensor([0, 0, _BS_HEIGHT_M]).repeat(n_slots, 1, 1)
    with torch.no_grad(), _restoring_generators(sionna.phy.config):
        model = _new_model(scenario.n_antennas, scenario.carrier_ghz * 1e9, shadowing)
        sionna.phy.config.torch_rng("cpu").manual_seed(seed)
        model.set_topology(
            ut_loc=terminals_m,
            bs_loc=station_m,
            ut_orientations=torch.zeros_like(terminals_m),
            bs_orientations=torch.zeros_like(station_m),
            ut_velocities=torch.zeros_like(terminals_m),
            in_state=torch.zeros((n_slots, n_terminals), dtype=torch.bool),  # no terminal is indoors
            los="random" if los is None else los,
        )
        coefficients, _delays = model(num_time_samples=1, sampling_frequency=1.0)
        return coefficients.numpy()


@contextmanager
def _restoring_generators(sionna_config: Any) -> Iterator[None]:
    """Put Sionna's and the other global generators back afterwards, so that the user's own draws do not change."""
    state = sionna_config.torch_rng("cpu").get_state()
    try:
        with global_generators():
            yield
    finally:
        sionna_config.torch_rng("cpu").set_state(state)


def _new_model(n_antennas: int, carrier_hz: float, shadowing: bool) -> Any:
    """Build Sionna's UMi model. It cannot be used twice, because it keeps some of what it drew."""
    from sionna.phy.channel.tr38901 import PanelArray, UMi

    def row_of_antennas(n_columns: int) -> Any:
        return PanelArray(
            num_rows_per_panel=1,
            num_cols_per_panel=n_columns,
            polarization="single",
            polarization_type="V",
            antenna_pattern="omni",
            carrier_frequency=carrier_hz,
            device="cpu",
        )

    return UMi(
        carrier_frequency=carrier_hz,
        o2i_model="low",
        ut_array=row_of_antennas(1),
        bs_array=row_of_antennas(n_antennas),
        direction="uplink",
        enable_shadow_fading=shadowing,
        device="cpu",
    )
