"""The default reconstructor, ``adaptive-td``."""

from specarto_jax.adaptive.method import AdaptiveTD

__all__ = ["AdaptiveTD"]
