"""Tensor decomposition: the Θ, Φ and S steps and the loop over them."""

from specarto_jax.td.kernel import affected_cells, make_kernel
from specarto_jax.td.local_fit import fit_local_models
from specarto_jax.td.loop import TDState
from specarto_jax.td.methods import OfflineTD, OnlineTD
from specarto_jax.td.paper import PaperOfflineTD, PaperOnlineTD
from specarto_jax.td.spectrum_fit import fit_spectra
from specarto_jax.td.svt import iterated_svt, shrink_singular_values

__all__ = [
    "OfflineTD",
    "OnlineTD",
    "PaperOfflineTD",
    "PaperOnlineTD",
    "TDState",
    "affected_cells",
    "fit_local_models",
    "fit_spectra",
    "iterated_svt",
    "make_kernel",
    "shrink_singular_values",
]
