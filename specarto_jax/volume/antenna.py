"""How the level depends on where a place lies from an antenna. It is linear in a few features."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_NULL_DEPTH, _HORIZON_DEPTH = 0.05, 0.01  # squared cosine and sine of the elevation at which each dip levels off
_OVERHEAD_BLUR = 0.1  # the squared cosine within which a bearing loses its meaning
_HARMONICS = 3
ROUND_FEATURES = 3  # those that do not depend on the bearing come first


class Antenna(NamedTuple):
    """A Gaussian prior on the coefficients, in dB: of log distance, of the two dips, and of each harmonic's pair."""

    means: Float[np.ndarray, " features"]
    spreads: Float[np.ndarray, " features"]

    @classmethod
    def of(
        cls,
        slope: tuple[float, float],
        null: tuple[float, float],
        horizon: tuple[float, float],
        lobes: tuple[float, ...] = (0,) * _HARMONICS,
    ) -> Antenna:
        means, spreads = np.array([slope, null, horizon, *((0, spread) for spread in np.repeat(lobes, 2))], float).T
        return cls(means, np.maximum(spreads, 1e-2))


# Free space falls by 8.7 dB for each e-fold of distance. A short dipole's null has a coefficient of 4.3.
UPRIGHT = Antenna.of(slope=(-9, 0.8), null=(4, 0.8), horizon=(1.3, 0.8))
SECTORED = Antenna.of(slope=(-9, 0.8), null=(4, 0.8), horizon=(1.3, 0.8), lobes=(1.1, 1.1, 0.55))
PLAIN = Antenna.of(slope=(-10.5, 1.5), null=(0, 0.3), horizon=(0, 0.3))


def features(
    offsets: Float[np.ndarray, "*places 3"], nearest_m: float, count: int | None = None
) -> Float[np.ndarray, "features *places"]:
    """The first ``count``, or all, at these offsets from the antenna. Distance levels off at ``nearest_m``."""
    east, north, up = np.moveaxis(offsets, -1, 0)
    flat = east**2 + north**2
    squared = flat + up**2 + nearest_m**2
    found = [np.log(squared) / 2, np.log(flat / squared + _NULL_DEPTH), np.log(up**2 / squared + _HORIZON_DEPTH)]
    if count != ROUND_FEATURES:
        bearing = harmonic = (east + 1j * north) / np.sqrt(flat + _OVERHEAD_BLUR * squared)
        for _ in range(_HARMONICS):
            found += [harmonic.real, harmonic.imag]
            harmonic = harmonic * bearing
    return np.stack(found)
