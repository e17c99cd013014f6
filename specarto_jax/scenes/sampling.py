"""Where readings are taken when no planner is in the loop."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from specarto_jax.scenes.scene import NOISE, Scene, band_window, sense
from specarto_jax.types import Measurements, Scalar, squared_distances

_OFFERS, _DETOUR_COST = 8, 0.25  # places that a wandering flight chooses among; of a move there, in nodes of clearance
_LEAST_LEAN = 0.1  # so that an axis with some way to go beats one with none
_SPACINGS, _PHASES, _FIRST_COLUMN = (11, 22), (0.2, 0.8), 5  # of mown passes: in cells; in spacings


def random_cells(key: PRNGKeyArray, valid: Bool[Array, "rows cols"], count: int) -> Int[Array, "count 2"]:
    """Valid cells, drawn uniformly with replacement."""
    ranks = jnp.cumsum(valid.ravel())
    picks = jnp.searchsorted(ranks, jax.random.randint(key, (count,), 0, ranks[-1]), side="right")
    return jnp.stack(jnp.divmod(picks, valid.shape[1]), -1)


def scattered_readings(
    key: PRNGKeyArray, scene: Scene, count: int, width: Array | int, noise: Scalar = NOISE
) -> Measurements:
    """Readings at random valid cells, each about a random band.

    Args:
        key: of the random draws.
        scene: the true map.
        count: how many readings.
        width: consecutive bands in each.
        noise: the standard deviation of both fading and receiver noise.

    Returns:
        The readings.
    """
    cell_key, band_key, noise_key = jax.random.split(key, 3)
    bands = scene.truth.spectra.shape[-1]
    window = band_window(jax.random.randint(band_key, (count,), 0, bands), width, bands)
    return sense(noise_key, scene, random_cells(cell_key, scene.valid, count), window, noise, noise)


def wandering_path(key: PRNGKeyArray, shape: tuple[int, ...], count: int, step: int = 4) -> Float[Array, "count 2"]:
    """A lattice flight that keeps heading for a nearby place far from its own track, as a surveying drone does."""
    start_key, offer_key, axis_key = jax.random.split(key, 3)
    sides = jnp.array(shape) // step
    start = jax.random.randint(start_key, (2,), 0, sides)

    def fly(carry: tuple[Array, Array, Array], draws: tuple[Array, Array, Array]) -> tuple[tuple[Array, ...], Array]:
        (track, here, goal), (slot, offers, lean) = carry, draws
        clearance = jnp.sqrt(squared_distances(offers, track).min(-1))
        best = offers[jnp.argmax(clearance - _DETOUR_COST * jnp.abs(offers - here).sum(-1))]
        goal = jnp.where((here == goal).all(), best, goal)
        axis = jnp.argmax((goal != here) * (lean + _LEAST_LEAN))
        here = here.at[axis].add(jnp.sign(goal - here)[axis])
        return (track.at[slot].set(here), here, goal), here

    offers = jax.random.randint(offer_key, (count, _OFFERS, 2), 0, sides)
    draws = jnp.arange(count), offers, jax.random.uniform(axis_key, (count, 2))
    _, path = jax.lax.scan(fly, (jnp.tile(start, (count, 1)), start, start), draws)  # type: ignore[arg-type]
    return (path * step + step // 2).astype(jnp.float32)


def mown_path(key: PRNGKeyArray, side: int, count: int) -> Float[Array, "count 2"]:
    """Even passes at a random spacing, which then start over between the first ones."""
    lowest, highest = jnp.array([_SPACINGS, _PHASES]).T
    spacing, phase = jax.random.uniform(key, (2,), minval=lowest, maxval=highest)
    lane, along = jnp.divmod(jnp.arange(count), side // 4 - 2)
    return jnp.round(jnp.stack([(lane + phase) * spacing % (side - 1), _FIRST_COLUMN + 4.0 * along], 1))


def flight_readings(
    key: PRNGKeyArray, scene: Scene, count: int, width: Array | int, noise: Scalar = NOISE
) -> Measurements:
    """Readings along a wandering path, with the receiver retuned every third slot.

    Args:
        key: of the random draws.
        scene: the true map.
        count: how many readings.
        width: consecutive bands in each.
        noise: the standard deviation of both fading and receiver noise.

    Returns:
        The readings.
    """
    path_key, band_key, noise_key = jax.random.split(key, 3)
    bands = scene.truth.spectra.shape[-1]
    window = band_window(jax.random.randint(band_key, (count,), 0, bands)[jnp.arange(count) // 3], width, bands)
    return sense(noise_key, scene, wandering_path(path_key, scene.valid.shape, count), window, noise, noise)
