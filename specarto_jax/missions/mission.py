"""A planned flight: straight legs from home to home, and what it is expected to bring."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from specarto_jax.ground.grid import Grid
from specarto_jax.logs.bands import Band
from specarto_jax.mapping import Emitter
from specarto_jax.missions.airspace import Airspace, within
from specarto_jax.missions.battery import Battery, climb_seconds, count_turns, landing_seconds, length_of
from specarto_jax.missions.fences import Fences
from specarto_jax.missions.geography import Point
from specarto_jax.missions.reach import Reach


class Leg(NamedTuple):
    end: Point
    windows: list[tuple[int, int]]  # first and last band of each reading along it, evenly spaced up to its end


def stops_along(home: Point, legs: list[Leg]) -> list[Float[np.ndarray, "stops 2"]]:
    """Where the readings of each leg are taken."""
    starts = [home, *(leg.end for leg in legs)]
    return [np.linspace(start, leg.end, len(leg.windows) + 1)[1:] for start, leg in zip(starts, legs)]


@dataclass(frozen=True)
class Mission:
    grid: Grid
    airspace: Airspace
    battery: Battery
    home: Point
    legs: list[Leg]
    bands: tuple[Band, ...]
    fences: Fences
    reach: Reach
    earlier: Float[np.ndarray, "readings 2"]  # metres
    std: Float[np.ndarray, "rows cols"] | None  # now, in dB, if there are readings
    std_share: Float[np.ndarray, "rows cols"]  # of it that is expected to be left afterwards
    skipped: dict[str, int]
    warnings: list[str]
    emitters: tuple[Emitter, ...] = ()  # that the readings so far show
    height_above_ground_m: tuple[float, float] | None = None  # the least and the greatest, if there is a raster

    @property
    def path(self) -> Float[np.ndarray, "corners 2"]:
        return np.array([self.home, *(leg.end for leg in self.legs)])

    @property
    def inside(self) -> np.ndarray:
        return within(self.airspace.geography.area, self.grid)

    def lat_lon(self, metres: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "points 2"]:
        """As the files have them."""
        return self.grid.projection.to_degrees(metres)[:, ::-1].round(8)

    def summary(self) -> dict[str, Any]:
        weight = self.inside * (1 if self.std is None else self.std**2)
        left = float(np.sqrt((weight * self.std_share**2).sum() / max(weight.sum(), 1e-30)))
        effort = self.battery.effort(self.path, sum(len(leg.windows) for leg in self.legs))
        height = self.airspace.height_m
        return {
            "legs": len(self.legs),
            "turns": count_turns(self.path),
            "length_m": round(length_of(self.path), 1),
            "duration_s": round(climb_seconds(height) + effort.seconds + landing_seconds(height), 1),
            **self.airspace.summary(),
            "height_above_ground_m": self.height_above_ground_m,
            "speed_m_s": self.battery.speed,
            "energy_j": round(self.battery.energy_j(effort), 1),
            "readings": effort.readings,
            "expected_std_fall": round(1 - left, 3),
            "unreachable_share": round(self.reach.share(self.reach.missed), 3),
            "left_out_share": round(self.reach.share(self.reach.left_out), 3),
            "fence_vertices": self.fences.vertices,
            "skipped": self.skipped,
            "warnings": self.warnings,
        }
