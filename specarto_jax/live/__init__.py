"""A survey on a real autopilot and receiver, and simulators of both."""

from specarto_jax.live.flight import Flight
from specarto_jax.logs.bands import Band
from specarto_jax.missions.battery import Battery

__all__ = ["Band", "Battery", "Flight"]
