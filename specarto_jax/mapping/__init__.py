"""From a user's arrays to a map: checks, units, padding, and the call to the pure core."""

from specarto_jax.mapping.reconstruct import reconstruct
from specarto_jax.mapping.result import Emitter, Result

__all__ = ["Emitter", "Result", "reconstruct"]
