"""Gaussian-process regression on padded arrays: a kernel, a solver and a likelihood fit."""

from specarto_jax.gp.kernels import exponential as exponential
from specarto_jax.gp.likelihood import Prior as Prior
from specarto_jax.gp.likelihood import fit as fit
from specarto_jax.gp.likelihood import newton_step as newton_step
from specarto_jax.gp.likelihood import score as score
from specarto_jax.gp.solver import Gram as Gram
from specarto_jax.gp.solver import Solver as Solver
from specarto_jax.gp.solver import factorise as factorise
