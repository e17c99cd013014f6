"""Holds every function of the package to the shapes and kinds of array in its signature. mypy checks the rest."""

import typing

import jax
import jaxtyping
import numpy as np
from beartype import BeartypeConf, beartype


def _has_shape(hint):
    if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
        return True
    return any(map(_has_shape, typing.get_args(hint)))


def checked(function):
    function.__annotations__ = {name: hint for name, hint in function.__annotations__.items() if _has_shape(hint)}
    return beartype(function, conf=BeartypeConf(is_pep484_tower=True)) if function.__annotations__ else function


def install():
    """Call it before the package is imported."""
    # JAX takes NumPy's arrays wherever it takes its own.
    jaxtyping.Array = jax.Array | np.ndarray | np.generic
    jaxtyping.install_import_hook("specarto_jax", "shape_checks.checked")
