"""Forwards to ``logs.reading``."""

from specarto_jax.logs.reading import Readings, read

__all__ = ["Readings", "read"]
