"""The Gaussian distribution of the shared policies' continuous entries."""

from torch import Tensor

_LOG_SQRT_2PI = 0.9189385
_ENTROPY_OF_STANDARD_NORMAL = 1.4189385


def gaussian_log_density(values: Tensor, means: Tensor, log_std: Tensor) -> Tensor:
    standardised = (values - means) / log_std.exp()
    return -0.5 * standardised**2 - log_std - _LOG_SQRT_2PI


def gaussian_entropy(log_std: Tensor) -> Tensor:
    return log_std + _ENTROPY_OF_STANDARD_NORMAL
