"""What a ``Pilot`` is told before take-off, checked."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from specarto_jax.mapping import checks
from specarto_jax.survey import SurveyConfig
from specarto_jax.types import Site

Cell = tuple[int, int]


def _flyable(name: str, cell: Any, no_fly: Bool[np.ndarray, "rows cols"]) -> Cell:
    found, (rows, cols) = checks.whole_pair(name, cell), no_fly.shape
    if not (0 <= found[0] < rows and 0 <= found[1] < cols):
        raise ValueError(f"{name} {found} is off the {rows} × {cols} grid.")
    if no_fly[found]:
        raise ValueError(f"{name} {found} is a no-fly cell.")
    return found


@dataclasses.dataclass(frozen=True)
class Briefing:
    """The fields are ``Pilot``'s arguments."""

    config: SurveyConfig
    site: Site
    no_fly: Bool[np.ndarray, "rows cols"]
    transmitters: Float[np.ndarray, "transmitters 3"] | None
    start: Cell
    home: Cell | None
    decibels: bool
    seed: int
    emitters: int | None
    spent_j: float
    earlier_bins: int | None

    def __post_init__(self) -> None:
        if not 0 <= self.spent_j <= self.config.energy_j:
            raise ValueError(f"spent_j must be from 0 to energy_j = {self.config.energy_j:g}, not {self.spent_j}.")
        if self.earlier_bins is not None and not (isinstance(self.earlier_bins, int) and self.earlier_bins >= 1):
            raise ValueError(f"earlier_bins must be a whole number of at least 1, not {self.earlier_bins!r}.")
        if not isinstance(self.seed, int | np.integer) or not 0 <= self.seed < 2**32:
            raise ValueError(f"seed must be a whole number from 0 to 2³² − 1, not {self.seed!r}.")

    @classmethod
    def checked(
        cls,
        config: SurveyConfig,
        shape: Any,
        *,
        valid: ArrayLike | None,
        no_fly: ArrayLike | None,
        heights: ArrayLike | None,
        altitude: float | None,
        transmitters: ArrayLike | None,
        start: Any,
        home: Any,
        scale: str,
        **numbers: Any,
    ) -> Briefing:
        shape = checks.grid_shape(shape)
        checks.map_size(shape, config.bands)
        closed = checks.mask("no_fly", no_fly, shape, False)
        return cls(
            config,
            checks.site(valid, heights, altitude, shape),
            closed,
            checks.transmitters(transmitters, shape),
            _flyable("start", start, closed),
            None if home is None else _flyable("home", home, closed),
            checks.is_decibels(scale),
            **numbers,
        )

    @property
    def shape(self) -> tuple[int, int]:
        rows, cols = self.no_fly.shape
        return rows, cols

    @property
    def scale(self) -> str:
        return "db" if self.decibels else "linear"

    def settings(self) -> dict[str, Any]:
        """The arguments that are not arrays."""
        names = "shape", "start", "seed", "emitters", "home", "spent_j", "earlier_bins", "scale"
        return {name: getattr(self, name) for name in names} | dataclasses.asdict(self.config)

    def grids(self) -> dict[str, Any]:
        """The arrays. The heights are over the flight's, so they go with an ``altitude`` of one."""
        return self.site._asdict() | {"no_fly": self.no_fly, "transmitters": self.transmitters}
