"""Tensor decomposition: the Θ, Φ and S steps and the loop over them."""

from specarto_jax.td.kernel import Kernel, affected_cells, make_kernel
from specarto_jax.td.local_fit import fit_local_models
from specarto_jax.td.loop import (
    ProxInput,
    Region,
    Stage,
    TDState,
    alternate,
    begin_update,
    field_step,
    phi_step,
    theta_step,
)
from specarto_jax.td.methods import Decomposition, OfflineTD, OnlineTD
from specarto_jax.td.paper import PaperOfflineTD, PaperOnlineTD
from specarto_jax.td.spectrum_fit import fit_spectra
from specarto_jax.td.svt import iterated_svt, shrink_singular_values

__all__ = [
    "Decomposition",
    "Kernel",
    "OfflineTD",
    "OnlineTD",
    "PaperOfflineTD",
    "PaperOnlineTD",
    "ProxInput",
    "Region",
    "Stage",
    "TDState",
    "affected_cells",
    "alternate",
    "begin_update",
    "field_step",
    "fit_local_models",
    "fit_spectra",
    "iterated_svt",
    "make_kernel",
    "phi_step",
    "shrink_singular_values",
    "theta_step",
]
