"""ODU-TD, the deep-unfolded online tensor decomposition, in three designs."""

from specarto_jax.unfolded.loss import unfolding_loss
from specarto_jax.unfolded.paper import PaperUnfoldedTD
from specarto_jax.unfolded.stages import UnfoldedTD
from specarto_jax.unfolded.whole_grid import WholeGridTD

__all__ = ["PaperUnfoldedTD", "UnfoldedTD", "WholeGridTD", "unfolding_loss"]
