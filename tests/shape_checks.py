"""Holds every function of the package to the shapes and kinds of array in its signature. mypy checks the rest."""

import contextlib
import inspect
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


def _declares_shapes(function):
    for hint in function.__annotations__.values():
        with contextlib.suppress(NameError):  # a name that is imported for mypy alone, or defined further down
            if _has_shape(eval(hint, function.__globals__) if isinstance(hint, str) else hint):
                return True
    return False


def _only_where_shapes_are(jaxtyped):
    """The hook wraps every function, which makes the reading of a log ten times as slow and checks nothing more."""

    def decorator(**options):
        return lambda each: (
            each if inspect.isfunction(each) and not _declares_shapes(each) else jaxtyped(each, **options)
        )

    return decorator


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
    jaxtyping.jaxtyped = _only_where_shapes_are(jaxtyping.jaxtyped)
    jaxtyping.install_import_hook("specarto_jax", "shape_checks.checked")
