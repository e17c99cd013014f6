"""ODU-TD, the deep-unfolded online tensor decomposition."""

from specarto_jax.unfolded.loss import unfolding_loss
from specarto_jax.unfolded.stages import UnfoldedTD

__all__ = ["UnfoldedTD", "unfolding_loss"]
