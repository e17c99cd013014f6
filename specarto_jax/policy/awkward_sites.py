"""Sites that real scenes show too seldom for the policy to learn from: walled, mazy or small for the battery."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from specarto_jax.scenes import Scene
from specarto_jax.scenes.generator import between

_CUT_SHARE = 0.3  # of sites: those that are cut smaller
_TALL_SHARE = 0.15  # those with no flight over roofs
_WALLED_SHARE = 0.25  # and those with a wall across
_HIGH_SHARE = 0.4  # of walls: those that must be passed by their gate
_KEPT_SIDE = (0.4, 1.0)  # of a site that is cut. The rest are shares of the shorter side that is left
_WALL_OFFSET, _HALF_THICKNESS, _GATE_OFFSET, _HALF_GATE = (-0.3, 0.3), (0.05, 0.2), (-0.45, 0.45), 0.05
_BEARING = (-1.0, 2.0)  # in quarter turns, held from 0 to 1 so that most walls follow the grid


def made_awkward(key: PRNGKeyArray, scene: Scene) -> Scene:
    """The scene with its masks changed at random, or about half of the time as it is."""
    lot_key, draw_key = jax.random.split(key)
    shares = jnp.array([_CUT_SHARE, _TALL_SHARE, _WALLED_SHARE, _HIGH_SHARE])
    cut, tall, walled, high = jax.random.bernoulli(lot_key, shares)
    ranges = _KEPT_SIDE, _KEPT_SIDE, _BEARING, _WALL_OFFSET, _HALF_THICKNESS, _GATE_OFFSET
    height, width, turns, offset, half_thickness, gate = between(draw_key, *ranges)

    down, right = np.indices(scene.valid.shape) / np.reshape(scene.valid.shape, (2, 1, 1)) - 0.5
    outside = cut & ((np.abs(down) > height / 2) | (np.abs(right) > width / 2))
    side, angle = jnp.where(cut, jnp.minimum(height, width), 1), np.pi / 2 * jnp.clip(turns, 0, 1)
    across = (down * jnp.cos(angle) + right * jnp.sin(angle)) / side
    along = (right * jnp.cos(angle) - down * jnp.sin(angle)) / side
    in_gate = high & (jnp.abs(along - gate) < _HALF_GATE / side)
    wall = walled & (jnp.abs(across - offset) < half_thickness) & ~in_gate
    no_fly = scene.no_fly | (tall & ~scene.valid) | outside | (wall & high)
    return scene._replace(valid=scene.valid & ~outside & ~wall, no_fly=no_fly)
