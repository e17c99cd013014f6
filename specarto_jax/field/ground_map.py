"""Forwards to ``ground.ground_map``."""

from specarto_jax.ground.ground_map import GroundMap, map_readings

__all__ = ["GroundMap", "map_readings"]
