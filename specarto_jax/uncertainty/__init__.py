"""The ensemble over any reconstructor, and the calibrated error bars made from it."""

from specarto_jax.uncertainty.ensemble import (
    Ensemble,
    ensemble_mean,
    ensemble_spread,
    init_ensemble,
    update_ensemble,
)
from specarto_jax.uncertainty.error_bars import map_variance

__all__ = ["Ensemble", "ensemble_mean", "ensemble_spread", "init_ensemble", "map_variance", "update_ensemble"]
