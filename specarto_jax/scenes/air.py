"""The air as a wide sweep finds it: a noise floor, and carriers from unrelated places. Everything is in dBm."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from specarto_jax.scenes import rays
from specarto_jax.scenes.datasets import AERIAL_SPAN_DB
from specarto_jax.scenes.generator import Layout, between, generate_layout
from specarto_jax.scenes.scene import Scene
from specarto_jax.types import Factors

Ground = Literal["open", "street", "aerial"]
_GROUNDS = ("open", "street", "aerial")
_WAVES = 512  # in a shadowing field: enough that it looks Gaussian
_SECTOR_SHARE = 0.25  # of emitters on open ground whose antenna has a front and a back
_ROLL_OFF_DB = 4.0  # from the middle of a wide signal to its edge
_GREY_SPAN_DB = {"street": 100.0, "aerial": AERIAL_SPAN_DB}  # of the data sets that generated cities imitate
# On open ground: the path-loss exponent, the emitter's log height and the shadowing's length in sides, and its size.
_EXPONENT, _LOG_RISE, _SHADOW_LENGTH, _SHADOW_DB = (2.0, 3.6), (-4.5, -2.2), (0.07, 0.3), (2.5, 7.5)
_FRONT_DB = 6  # that a sector antenna gains ahead, and loses behind
_ABOVE_FLOOR_DB, _DARK_DB = (0, 35), (-25, -5)  # half a map from an emitter in the open; in a city's deepest shade
_WAVE_JITTER = 0.9  # of a wave's own share of the spectrum; below one, so that none has an endless wavenumber


@dataclass(frozen=True)
class AirConfig:
    """What is on the air. Hashable, so that it can be a static argument of ``jit``.

    Attributes:
        carriers: each gets a channel of its own until there are none left, and then they share.
        bands: how many the spectrum has.
        width: bands that one carrier fills.
        own_fading_db: shadowing that each of those bands has to itself.
        outside: how far beyond open ground an emitter may stand, in sides of the map.
        ground: ``"open"``, ``"street"`` or ``"aerial"``.
        floor_dbm: the receiver's noise floor.
        floor_ripple_db: of the receiver's floor from band to band.
    """

    carriers: int = 12
    bands: int = 30
    width: int = 1
    own_fading_db: float = 0.0
    outside: float = 0.0
    ground: Ground = "open"
    floor_dbm: float = -100.0
    floor_ripple_db: float = 0.0

    def __post_init__(self) -> None:
        if self.carriers < 0 or not 1 <= self.width <= self.bands:
            raise ValueError(f"carriers must not be negative, and width must be from 1 to bands: {self}.")
        if self.ground not in _GROUNDS:
            raise ValueError(f"ground must be one of {', '.join(_GROUNDS)}, not {self.ground!r}.")


class Air(NamedTuple):
    """A true map in dBm, and the emitters behind it.

    Attributes:
        dbm: the map.
        positions: row and column.
        occupied: the bands of each carrier.
        valid: cells that can be sampled.
        no_fly: cells that no move may cross.
    """

    dbm: Float[Array, "rows cols bands"]
    positions: Float[Array, "carriers 2"]
    occupied: Bool[Array, "carriers bands"]
    valid: Bool[Array, "rows cols"]
    no_fly: Bool[Array, "rows cols"]

    @property
    def scene(self) -> Scene:
        """For ``simulate(..., scale="db")``."""
        return Scene(Factors.from_dense(self.dbm), self.valid, self.no_fly)


def shadowing(key: PRNGKeyArray, shape: tuple[int, int], length: Array | float) -> Float[Array, "rows cols"]:
    """A field of unit variance whose correlation is ``exp(−distance / length)``, as a sum of random plane waves."""
    bearing, phase, jitter = between(key, (0, 2 * jnp.pi), (0, 2 * jnp.pi), (0, 1), shape=(_WAVES,))
    # That correlation leaves a share 1 / √(1 + (k · length)²) of the variance above wavenumber k.
    above = (jnp.arange(_WAVES) + 1 - _WAVE_JITTER * jitter) / _WAVES
    wavenumber = jnp.sqrt(above**-2 - 1) / length
    down = jnp.arange(shape[0])[:, None] * wavenumber * jnp.sin(bearing) + phase
    right = jnp.arange(shape[1])[:, None] * wavenumber * jnp.cos(bearing)
    return (jnp.cos(down) @ jnp.cos(right).T - jnp.sin(down) @ jnp.sin(right).T) * (2 / _WAVES) ** 0.5


def open_field(key: PRNGKeyArray, shape: tuple[int, int], position: Float[Array, " 2"]) -> Float[Array, "rows cols"]:
    """Decibels over open ground, less those half a map away: log-distance loss, an antenna's pattern and shadowing."""
    draw_key, shadow_key = jax.random.split(key)
    side = max(shape)
    ranges = _EXPONENT, _LOG_RISE, _SHADOW_DB, _SHADOW_LENGTH, (0, 2 * jnp.pi), (0, 1)
    exponent, log_rise, shadow_db, length, heading, lot = between(draw_key, *ranges)
    distance = jnp.hypot(rays.distance_from(position, shape), side * jnp.exp(log_rise))
    down, right = jnp.arange(shape[0])[:, None] - position[0], jnp.arange(shape[1]) - position[1]
    pattern = (lot < _SECTOR_SHARE) * _FRONT_DB * (down * jnp.sin(heading) + right * jnp.cos(heading)) / distance
    loss = 10 * exponent * jnp.log10(2 * distance / side)
    return pattern - loss + shadow_db * shadowing(shadow_key, shape, length * side)


def _strongest_cells(fields: Float[Array, "emitters rows cols"]) -> Float[Array, "emitters 2"]:
    return jnp.stack(jnp.divmod(fields.reshape(len(fields), -1).argmax(1), fields.shape[2]), 1) * 1.0


def fill_air(
    key: PRNGKeyArray, fields_dbm: Float[Array, "carriers rows cols"], config: AirConfig
) -> tuple[Float[Array, "rows cols bands"], Bool[Array, "carriers bands"]]:
    """Give each field a channel, and add them as power to the floor. Returns the map, and the bands of each."""
    channel_key, ripple_key, fading_key = jax.random.split(key, 3)
    count, rows, cols = fields_dbm.shape
    channels = jax.random.permutation(channel_key, config.bands // config.width)
    first = config.width * channels[jnp.arange(count) % len(channels)]
    roll_off = _ROLL_OFF_DB * ((2 * jnp.arange(config.width) + 1) / config.width - 1) ** 2

    def add(milliwatts: Array, carrier: tuple[Array, Array, Array]) -> tuple[Array, None]:
        field, start, own_key = carrier
        dbm = field - roll_off[:, None, None]
        if config.own_fading_db:
            fade = partial(shadowing, shape=(rows, cols), length=max(rows, cols) / 10)
            dbm += config.own_fading_db * jax.vmap(fade)(jax.random.split(own_key, config.width))
        return milliwatts.at[start + jnp.arange(config.width)].add(10 ** (dbm / 10)), None

    floor = config.floor_dbm + config.floor_ripple_db * jax.random.normal(ripple_key, (config.bands, 1, 1))
    quiet = jnp.broadcast_to(10 ** (floor / 10), (config.bands, rows, cols))
    milliwatts = jax.lax.scan(add, quiet, (fields_dbm, first, jax.random.split(fading_key, count)))[0]
    offset = jnp.arange(config.bands) - first[:, None]
    return jnp.moveaxis(10 * jnp.log10(milliwatts), 0, -1), (offset >= 0) & (offset < config.width)


def air_over(key: PRNGKeyArray, layout: Layout, config: AirConfig) -> Air:
    """A carrier from each emitter of a city, generated or ray-traced, which is taken to stand at its strongest cell."""
    power_key, fill_key = jax.random.split(key)
    (dark_dbm,) = between(power_key, _DARK_DB, shape=(len(layout.fields), 1, 1))
    fields = config.floor_dbm + dark_dbm + _GREY_SPAN_DB[config.ground] * layout.fields
    dbm, occupied = fill_air(fill_key, fields, config)
    return Air(dbm, _strongest_cells(layout.fields), occupied, layout.valid, layout.no_fly)


@partial(jax.jit, static_argnames=("config", "shape"))
def generate_air(key: PRNGKeyArray, config: AirConfig = AirConfig(), shape: tuple[int, int] = (100, 100)) -> Air:
    """A random scene of the kind that ``config`` describes.

    Args:
        key: of every random draw.
        config: how many carriers, how wide, and over what ground.
        shape: rows and columns of the map.

    Returns:
        The true map in dBm, with the place and the bands of each carrier.
    """
    place_key, power_key, field_key, fill_key = jax.random.split(key, 4)
    count = config.carriers
    if config.ground != "open" and count:
        return air_over(fill_key, generate_layout(field_key, shape, count, config.ground == "aerial"), config)
    (shares,) = between(place_key, (-config.outside, 1 + config.outside), shape=(count, 2))
    positions = shares * (jnp.array(shape) - 1)
    (above_floor,) = between(power_key, _ABOVE_FLOOR_DB, shape=(count, 1, 1))
    fields = jax.vmap(open_field, (0, None, 0))(jax.random.split(field_key, count), shape, positions)
    dbm, occupied = fill_air(fill_key, config.floor_dbm + above_floor + fields, config)
    return Air(dbm, positions, occupied, jnp.ones(shape, bool), jnp.zeros(shape, bool))
