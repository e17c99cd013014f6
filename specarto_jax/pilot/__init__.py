"""Ask and tell: a survey in flight."""

from specarto_jax.pilot.pilot import Order, Pilot

__all__ = ["Order", "Pilot"]
