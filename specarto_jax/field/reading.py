"""Forwards to ``logs``."""

from specarto_jax.logs.reading import read
from specarto_jax.logs.readings import Readings

__all__ = ["Readings", "read"]
