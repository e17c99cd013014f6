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
    """Hashable, so that it can be a static argument of ``jit``."""

    bands: int = 30
    step: int = 4  # cells in one move
    widths: tuple[int, ...] = (4, 6, 8)  # how many consecutive bands one reading may cover
    horizon: int = 200  # slots
    energy_j: float = papers.BATTERY_J
    fly_j: float = papers.FLY_J  # per cell
    hover_j: float = papers.HOVER_J
    sense_j: float = papers.SENSE_J  # at the widest window
    return_home: bool = False
    update_every: int = 3  # slots between map updates

    # Weights of the error bars' terms in the uncertainty that ranks targets. The paper's is the second alone.
    target_terms: tuple[float, ...] = (1.0, 3.0, 0.3, 0.5, 0.2, 0.0, 1.0, 1.0, 0.0)
    target_blur: float = 2.0  # nodes; a reading informs its surroundings, so the edge of the map is a poor target
    spatial_weight: float = 1.0  # λ_u
    revisit_penalty: float = 0.1  # β_f
    local_radius: int = 15  # cells, Manhattan
    stall_share: float = 0.03  # the search goes global when uncertainty falls by less over two updates
    global_updates: int = 5
    # Rank targets by the bare spread of the ensemble, and show an agent the paper's observation.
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
        """Rules for this many bands. Unless widths are given, the paper's are cut down to fit."""
        fitting = sorted({min(width, bands) for width in cls.widths}) if isinstance(bands, int | np.integer) else ()
        widths = tuple(rules.pop("widths", fitting))
        return cls(bands, widths=widths, target_terms=tuple(rules.pop("target_terms", cls.target_terms)), **rules)

    def is_due(self, slots: Any) -> Any:
        """Whether the map is updated once so many slots are flown."""
        return slots % self.update_every == 0

    @property
    def whole_rounds(self) -> int:
        """The horizon, lengthened so that its last readings meet an update too."""
        return -(-self.horizon // self.update_every) * self.update_every

    @property
    def move_j(self) -> float:
        return self.fly_j * self.step

    def sensing_j(self, width: int) -> float:
        """``E_sen · q log₂(1 + q) / (q_max log₂(1 + q_max))``."""
        widest = max(self.widths)
        return self.sense_j * width * math.log2(1 + width) / (widest * math.log2(1 + widest))
