"""Holds every function of the package to the shapes and kinds of array in its signature. mypy checks the rest."""

import typing

import jax
import jaxtyping
import numpy as np
from beartype import BeartypeConf, beartype
from beartype.vale import Is

# Older JAX builds pytrees of bare objects to learn their structure.
Placeholder = typing.Annotated[object, Is[lambda leaf: type(leaf) is object]]


def _has_shape(hint):
    if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
        return True
    return any(map(_has_shape, typing.get_args(hint)))


def checked(function):
    hints = {name: hint for name, hint in function.__annotations__.items() if _has_shape(hint)}
    if function.__name__ == "__init__":
        hints = {name: hint | Placeholder for name, hint in hints.items()}
    function.__annotations__ = hints
    return beartype(function, conf=BeartypeConf(is_pep484_tower=True)) if hints else function


def install():
    """Call it before the package is imported."""
    # JAX takes NumPy's arrays wherever it takes its own.
    jaxtyping.Array = jax.Array | np.ndarray | np.generic
    jaxtyping.install_import_hook("specarto_jax", "shape_checks.checked")
