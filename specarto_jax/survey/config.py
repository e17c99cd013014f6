"""The rules of a survey, with the paper's values as defaults."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from specarto_jax import paper as papers

_PAPERS_TARGETS = {"target_terms": (0.0, 1.0), "target_blur": 0.0, "revisit_penalty": papers.REVISIT_PENALTY}


@dataclass(frozen=True)
class SurveyConfig:
    """The rules of a survey, with the paper's as defaults. Hashable, so that it can be a static argument of ``jit``.

    Attributes:
        bands: how many the spectrum has.
        step: cells in one move.
        widths: how many consecutive bands one reading may cover.
        horizon: slots.
        energy_j: the battery.
        fly_j: per cell.
        hover_j: for a slot spent in place.
        sense_j: at the widest window.
        return_home: whether to keep the energy to get back.
        update_every: slots between map updates.
        target_terms: weights of the error bars' terms in the uncertainty that ranks targets. The paper's is the second
            alone.
        target_blur: nodes; a reading informs its surroundings, so the edge of the map is a poor target.
        spatial_weight: λ_u.
        revisit_penalty: β_f.
        local_radius: cells, Manhattan.
        stall_share: the search goes global when uncertainty falls by less over two updates.
        global_updates: for which it then stays global.
        paper: rank targets by the bare spread of the ensemble, and show an agent the paper's observation.
    """

    bands: int = 30
    step: int = 4
    widths: tuple[int, ...] = (4, 6, 8)
    horizon: int = 200
    energy_j: float = papers.BATTERY_J
    fly_j: float = papers.FLY_J
    hover_j: float = papers.HOVER_J
    sense_j: float = papers.SENSE_J
    return_home: bool = False
    update_every: int = 3

    target_terms: tuple[float, ...] = (1.0, 3.0, 0.3, 0.5, 0.2, 0.0, 1.0, 1.0, 0.0)
    target_blur: float = 2.0
    spatial_weight: float = 1.0
    revisit_penalty: float = 0.1
    local_radius: int = 15
    stall_share: float = 0.03
    global_updates: int = 5
    paper: bool = False

    def __post_init__(self) -> None:
        for name, value in _PAPERS_TARGETS.items():
            if self.paper and getattr(self, name) == getattr(SurveyConfig, name):
                object.__setattr__(self, name, value)
        for name in ("bands", "step", "horizon", "update_every"):
            if not isinstance(value := getattr(self, name), int | np.integer) or value < 1:
                raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
        for name in ("energy_j", "fly_j", "hover_j", "sense_j"):
            if not 0 <= (value := getattr(self, name)) < math.inf:
                raise ValueError(f"{name} must be a finite number of joules and not negative, not {value!r}.")
        if not self.widths or not all(isinstance(w, int | np.integer) and 1 <= w <= self.bands for w in self.widths):
            raise ValueError(f"widths must be whole numbers from 1 to bands = {self.bands}, not {self.widths!r}.")

    @classmethod
    def for_bands(cls, bands: int, **rules: Any) -> SurveyConfig:
        """Rules for any number of bands.

        Args:
            bands: how many the spectrum has.
            **rules: other fields. Unless ``widths`` are among them, the paper's are cut down to fit.

        Returns:
            The rules.
        """
        fitting = sorted({min(width, bands) for width in cls.widths}) if isinstance(bands, int | np.integer) else ()
        widths = tuple(rules.pop("widths", fitting))
        return cls(bands, widths=widths, target_terms=tuple(rules.pop("target_terms", cls.target_terms)), **rules)

    def is_due(self, slots: Any) -> Any:
        """Whether the map is to be updated.

        Args:
            slots: flown so far; a number or an array.

        Returns:
            A truth value of the same kind.
        """
        return slots % self.update_every == 0

    @property
    def whole_rounds(self) -> int:
        """The horizon, lengthened so that its last readings meet an update too."""
        return -(-self.horizon // self.update_every) * self.update_every

    @property
    def move_j(self) -> float:
        """What one move takes."""
        return self.fly_j * self.step

    def sensing_j(self, width: int) -> float:
        """``E_sen · q log₂(1 + q) / (q_max log₂(1 + q_max))``.

        Args:
            width: q.

        Returns:
            Joules.
        """
        widest = max(self.widths)
        return self.sense_j * width * math.log2(1 + width) / (widest * math.log2(1 + widest))
