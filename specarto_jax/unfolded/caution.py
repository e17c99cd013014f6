"""How much of a map in linear power to believe, early in a flight.

Four things make a map worse than none, and all are too rare for training to guard against.

- A drone that has met only lit ground takes it all to be lit, though from the air most may be in shadow.
- A weak band on lit ground reads the same as a strong one in shadow. Until readings tie the two bands together, the
  field under the first can be ten times too high.
- A drone that has heard only noise makes a spectrum of it.
- A strong band that was read only at a shadow's edge seems far stronger than it is.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.types import EXACT, TINY, Factors, Measurements, Scalar, bell, energy, squared_distances
from specarto_jax.unfolded.nodes import NodeAxes, Nodes

_TELLING_CELLS, _ALIKE_CELLS = 6.0, 4.0  # at a reach of one: from a reading, and between two that tie their bands
_CLEAR = 8.0  # noise deviations, at which a value counts half in a tie
_UNCLEAR = 1e-9  # with one band XLA merges two divisions, and TINY squared is zero in float32
_LOOSE = 1.5  # the resistance at which a reading counts half. At 3, one of 900 flights passed an NMSE of 1
_LEAK = 1e-3  # from each band, so that one with no tie has a finite resistance
_ROUNDING = 1e-5  # of a band's ties, leaked too: with thousands of readings, float32 would lose the leak above
# Unread ground gets at most this share of read ground's energy. Below one, the map beats none even if it is all dark.
_UNREAD_ENERGY = 0.8
# Among many buildings more is believed, since a street is seldom dark. A few may be towers seen from the air: with
# credit from a twentieth built, three of 1,100 aerial flights passed an NMSE of 1.
_BY_BUILT_SHARE, _OPEN_GROUND = 4.0, 0.13
_MOST_ON_CREDIT = 0.4  # a drone that takes off beside the transmitter reads twice a street's usual level
_NOISE_SPREAD = 12.0  # over the count of values, the variance of the log ratio below, for noise alone
_BY_CHANCE = 2.5  # its standard deviations
# A map's peak over the strongest reading, beyond which it is not believed. At 1.5, maps of few readings lose.
_FAR_ABOVE = 1.75
_ENOUGH_READINGS = 80  # that limit rises with them, and is gone at so many: a narrow peak may truly have gone unread


def _negative_energy(readings: Measurements) -> Float[Array, ""]:
    """Noise is as often negative as positive, and power never is."""
    return energy(jnp.minimum(readings.values, 0))


def _above_noise(readings: Measurements) -> Float[Array, ""]:
    above, below = energy(jnp.maximum(readings.values, 0)), _negative_energy(readings)
    evidence = jnp.log((above + TINY) / (below + TINY)) * jnp.sqrt(readings.counts.sum() / _NOISE_SPREAD)
    return jnp.clip(evidence - _BY_CHANCE, 0, 1)


def _ties(readings: Measurements, reach: Scalar) -> Float[Array, "bands bands"]:
    """How often two bands were clearly heard at about the same place."""
    noise = _negative_energy(readings) / ((readings.values < 0).sum() + TINY)
    squares = jnp.maximum(readings.values, 0) ** 2
    clear = squares / (squares + _CLEAR**2 * noise + TINY)
    shares = clear * (clear.max(1) / (clear.sum(1) + _UNCLEAR))[:, None]
    alike = bell(jnp.sqrt(squared_distances(readings.cells, readings.cells)), _ALIKE_CELLS * reach)
    return jnp.matmul(shares.T, jnp.matmul(alike, shares, precision=EXACT), precision=EXACT)


def _trust(readings: Measurements, power: Float[Array, " bands"], reach: Scalar) -> Float[Array, " readings"]:
    """With ties as conductances, the resistance from a window to the whole spectrum is the variance of their ratio."""
    ties = _ties(readings, reach)
    laplacian = jnp.diag((1 + _ROUNDING) * ties.sum(1) + _LEAK) - ties
    window, whole = readings.sensed * power, readings.sensed.any(0) * power
    flow = window / (window.sum(1, keepdims=True) + TINY) - whole / (whole.sum() + TINY)
    root = jax.lax.linalg.cholesky(laplacian, symmetrize_input=False)
    # A solve for every reading would wake BLAS's threads, which takes longer than the networks.
    whitening = jax.lax.linalg.triangular_solve(root, jnp.eye(len(root)), lower=True, transpose_a=True)
    resistance = (jnp.matmul(flow, whitening, precision=EXACT) ** 2).sum(1)
    return readings.used / (1 + (resistance / _LOOSE) ** 2)


def read_ground(readings: Measurements, spectrum: Float[Array, " bands"], axes: NodeAxes, reach: Scalar) -> Nodes:
    """How far trusted readings vouch for the ground at the rows and columns in ``axes``, from zero to one."""
    rows, cols = readings.cells.T
    down, right = (bell(apart, _TELLING_CELLS * reach) for apart in (axes[0][:, None] - rows, axes[1] - cols[:, None]))
    return 1 - jnp.exp(-(down * _trust(readings, spectrum**2, reach)) @ right)


def credit(read: Nodes, field: Nodes, built_share: Scalar) -> Scalar:
    """The share of ``field`` to keep on unread ground. It is one when about half is read."""
    vouched, guessed = (((share * field) ** 2).sum() for share in (read, 1 - read))
    earned = jnp.sqrt(_UNREAD_ENERGY * vouched / (guessed + TINY))
    return jnp.minimum(earned + jnp.clip(_BY_BUILT_SHARE * (built_share - _OPEN_GROUND), 0, _MOST_ON_CREDIT), 1)


def belief(readings: Measurements, read: Nodes, field: Nodes, built_share: Scalar) -> Nodes:
    """The share of ``field`` to keep at each node."""
    return _above_noise(readings) * (read + (1 - read) * credit(read, field, built_share))


def within_reason(readings: Measurements, factors: Factors) -> Float[Array, "emitters rows cols"]:
    """The fields, each the fainter the farther its peak passes the strongest reading.

    The fault is then in the spectrum, which multiplies the whole field, so cutting off the peak would not do.
    """
    peaks = factors.fields.max((1, 2)) * factors.spectra.max(1)
    doubt = 1 - readings.used.sum() / _ENOUGH_READINGS
    excess = doubt * peaks / (_FAR_ABOVE * jnp.maximum(readings.values.max(), _UNCLEAR))
    return factors.fields * (jnp.maximum(excess, 1) ** -2)[:, None, None]
