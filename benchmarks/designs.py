"""Methods by the names that the tables give them."""

from __future__ import annotations

import specarto_jax as sj
from specarto_jax.storage.files import ASSETS
from specarto_jax.unfolded import UnfoldedTD

_VARIANTS = {"closed form": {"closed_form": True}, "no caution": {"cautious": False}}


def method_named(label: str) -> sj.Reconstructor:
    """A method's own name, perhaps followed by ``(paper)``, ``(windowed)`` or a variant in brackets."""
    name, _, design = label.removesuffix(")").partition(" (")
    weights = ASSETS / UnfoldedTD.shipped if design == "windowed" else None
    method = sj.get_method(name, weights=weights, paper=design == "paper")
    return method.replace(**_VARIANTS.get(design, {}))
