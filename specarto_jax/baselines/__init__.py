"""The methods that the paper compares with, and kriging."""

from specarto_jax.baselines.bnn import BayesianUNet
from specarto_jax.baselines.kriging import Kriging
from specarto_jax.baselines.lrtc import SmoothLowRank
from specarto_jax.baselines.spc import SmoothParafac

__all__ = ["BayesianUNet", "Kriging", "SmoothLowRank", "SmoothParafac"]
