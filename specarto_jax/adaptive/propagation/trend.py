"""The level that emitters would give without shadowing. For each it is linear in a few features of the geometry:

    T = a + b ln d + c ln(cos² θ + ε) + e ln(sin² θ + ε′) + f exp(−sin² θ / β²) + Σₖ (gₖ cos kφ + hₖ sin kφ),

with ``d`` the distance, ``θ`` the elevation and ``φ`` the bearing. The terms are the log-distance law, a null overhead,
a dip at the horizon, the main beam of a sector antenna, and a pattern in bearing.
Emitters and the noise floor add as power.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.types import NEPER_DB, Scalar

MOST_EMITTERS = 4
_NULL_DEPTH = 0.05
_HORIZON_DEPTH = 0.01
_BEAM = 0.1  # the sine of the elevation at which the main beam has fallen to 1/e
_OVERHEAD = 0.1  # the squared cosine of the elevation within which a bearing loses its meaning
_HARMONICS = 3
FEATURES = 5 + 2 * _HARMONICS
_ABSENT_DB = -1e4
_CONSTANT_STD_DB = 30.0


class Antenna(NamedTuple):
    """A Gaussian prior on an emitter's coefficients, in dB."""

    probability: float
    slope: tuple[float, float]  # mean and standard deviation. Free space loses 8.7 dB for each e-fold of distance
    null: tuple[float, float]  # a short dipole has 4.3
    horizon: tuple[float, float]
    beam: tuple[float, float] = (0, 0.01)
    harmonics: tuple[float, float, float] = (0.01, 0.01, 0.01)  # standard deviations


ANTENNAS = {
    "isotropic": Antenna(0.25, slope=(-10.5, 2.0), null=(0, 0.3), horizon=(0, 0.3)),
    "upright": Antenna(0.25, slope=(-9, 0.8), null=(4, 0.8), horizon=(1.3, 0.8)),
    "upright with lobes": Antenna(0.35, slope=(-9, 0.8), null=(4, 0.8), horizon=(1.3, 0.8), harmonics=(1.1, 1.1, 0.55)),
    "sector": Antenna(0.15, slope=(-10, 2.0), null=(0, 1.5), horizon=(-0.5, 1.0), beam=(8, 5), harmonics=(7, 3.5, 1.2)),
}
_PRIORS = np.array(
    [
        [
            (0, _CONSTANT_STD_DB),
            each.slope,
            each.null,
            each.horizon,
            each.beam,
            *((0, std) for std in np.repeat(each.harmonics, 2)),
        ]
        for each in ANTENNAS.values()
    ],
    np.float32,
)
PRIOR_MEANS = _PRIORS[..., 0]
PRIOR_STDS = _PRIORS[..., 1]
ANTENNA_PROBABILITIES = np.array([each.probability for each in ANTENNAS.values()], np.float32)


def features(
    place: Float[Array, " 3"], points: Float[Array, "points 3"], blur: Scalar
) -> Float[Array, "features points"]:
    """Return the terms of ``T`` for an emitter at ``place``. The distance levels off at ``blur``."""
    north, east, up = (points - place).T
    flat = north**2 + east**2
    squared = flat + up**2 + blur**2
    terms = [
        jnp.ones_like(flat),
        jnp.log(squared) / 2,
        jnp.log(flat / squared + _NULL_DEPTH),
        jnp.log(up**2 / squared + _HORIZON_DEPTH),
        jnp.exp(-(up**2) / (_BEAM**2 * squared)),
    ]
    norm = jax.lax.rsqrt(flat + _OVERHEAD * squared)
    cosine = east * norm
    sine = north * norm
    terms += [cosine, sine]
    for _ in range(_HARMONICS - 1):
        terms += [terms[-2] * cosine - terms[-1] * sine, terms[-2] * sine + terms[-1] * cosine]
    return jnp.stack(terms)


class Trend(NamedTuple):
    """A band's emitters over its noise floor."""

    present: Bool[Array, " emitters"]
    places: Float[Array, "emitters 3"]
    radii: Float[Array, " emitters"]  # that hold each true place nine times in ten; zero for a named transmitter
    blurs: Float[Array, " emitters"]
    antennas: Int[Array, " emitters"]
    coefficients: Float[Array, "emitters features"]
    floor: Float[Array, ""]

    @classmethod
    def empty(cls, floor: Scalar) -> Trend:
        each = jnp.zeros(MOST_EMITTERS)
        places = jnp.zeros((MOST_EMITTERS, 3))
        coefficients = jnp.zeros((MOST_EMITTERS, FEATURES))
        return cls(each > 0, places, each, each + 1, each.astype(int), coefficients, jnp.asarray(floor, each.dtype))

    def at(self, points: Float[Array, "points 3"]) -> Levels:
        terms = jax.vmap(features, (0, None, 0))(self.places, points, self.blurs)
        each = jnp.where(self.present[:, None], (self.coefficients[..., None] * terms).sum(1), _ABSENT_DB)
        total = NEPER_DB * jnp.logaddexp(jax.nn.logsumexp(each / NEPER_DB, 0), self.floor / NEPER_DB)
        return Levels(self.present, total, each, jnp.exp((each - total) / NEPER_DB), terms)


class Levels(NamedTuple):
    """A trend at some points."""

    present: Bool[Array, " emitters"]
    total: Float[Array, " points"]
    each: Float[Array, "emitters points"]
    shares: Float[Array, "emitters points"]  # of the power. Each is also the derivative of ``total`` by ``each``
    features: Float[Array, "emitters features points"]

    def loadings(self, stds: Float[Array, "emitters features"]) -> Float[Array, "coefficients points"]:
        """Return the change in ``total`` for one standard deviation of each coefficient."""
        return (self.shares[:, None] * stds[..., None] * self.features).reshape(-1, len(self.total))
