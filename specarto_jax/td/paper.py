"""Offline and online TD with their authors' constants, in place of tuned ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from jaxtyping import Array, Float

from specarto_jax import paper
from specarto_jax.td.loop import ProxInput, Region
from specarto_jax.td.methods import OfflineTD, OnlineTD
from specarto_jax.types import static


@dataclass(frozen=True)
class _AsWritten:
    design: ClassVar[str] = "paper"
    absolute_constants: ClassVar[bool] = True

    radius: float = static(paper.RADIUS)
    coupling: float = paper.COUPLING
    ridge: float = paper.RIDGE
    threshold: float = paper.SVT_THRESHOLD

    def shrink(self, inputs: ProxInput, region: Region) -> Float[Array, "rows cols"]:
        return super().shrink(inputs._replace(level=1.0), region)  # type: ignore[arg-type,misc]


class PaperOnlineTD(_AsWritten, OnlineTD):  # type: ignore[misc]
    """Its threshold is a grey level, where ours is a share of the field's level."""


class PaperOfflineTD(_AsWritten, OfflineTD):  # type: ignore[misc]
    """The same constants, from scratch each time."""
