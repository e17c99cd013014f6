"""Forwards to ``ground``."""

from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.ground.making import map_readings

__all__ = ["GroundMap", "map_readings"]
