"""A finished map on the ground."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from specarto_jax.ground.grid import Grid
from specarto_jax.logs.readings import Readings
from specarto_jax.mapping import Emitter, Result
from specarto_jax.mapping.canvas import values_at

_MOST_SLICES = 9  # between which many different heights are interpolated
Values = Float[np.ndarray, "places bands"]


class Layer(NamedTuple):
    """The map at one height."""

    height_m: float | None  # ``None`` if the readings have no heights, or follow the ground
    result: Result
    shown: Bool[np.ndarray, "rows cols bands"]

    @property
    def power(self) -> Float[np.ndarray, "rows cols bands"]:
        """NaN where the map is not known."""
        return np.where(self.shown, self.result.mean, np.float32("nan"))

    @property
    def std(self) -> Float[np.ndarray, "rows cols bands"]:
        """Likewise."""
        return np.where(self.shown, self.result.std, np.float32("nan"))


@dataclass(frozen=True)
class GroundMap:
    """What ``map_readings`` gives. ``result``, ``known`` and ``power`` are of the stated height, ``height_m``.

    Attributes:
        readings: those that were mapped, with a count of the rest.
        grid: where the cells lie on the ground.
        cells: where the readings lie on the grid.
        result: the map, on every cell.
        known: near a reading and not in a building.
        method: its name.
        errors_db: cross-validated RMSE by method; empty if it was not measured.
        outlines: of buildings and no-fly areas, in metres.
        height_m: the stated height, or ``None`` if the map does not depend on height.
        levels: those flown and the stated one, rising.
        slice_at: gives the map at any height.
        switching: the bands of each signal that switches or hops. Their maps are of the level while it is on.
    """

    readings: Readings
    grid: Grid
    cells: Float[np.ndarray, "readings 2"]
    result: Result
    known: Bool[np.ndarray, "rows cols"]
    method: str
    errors_db: dict[str, float]
    outlines: dict[str, list[np.ndarray]] = field(default_factory=dict)
    height_m: float | None = None
    levels: tuple[Layer, ...] = ()
    slice_at: Callable[[float], Result] | None = field(default=None, repr=False)
    switching: tuple[tuple[int, ...], ...] = ()

    @property
    def layers(self) -> tuple[Layer, ...]:
        """The map at each height, rising."""
        whole = np.broadcast_to(self.known[..., None], self.result.mean.shape)
        return self.levels or (Layer(self.height_m, self.result, whole),)

    @property
    def stated(self) -> Layer:
        """The one of those at ``height_m``."""
        return next(layer for layer in self.layers if layer.height_m == self.height_m)

    @property
    def power(self) -> Float[np.ndarray, "rows cols bands"]:
        """NaN where the map is not known."""
        return self.stated.power

    @property
    def strongest_band(self) -> int:
        """The band with the highest level anywhere that is shown."""
        return int(np.where(self.stated.shown, self.result.mean, -np.inf).max((0, 1)).argmax())

    def at(self, places: ArrayLike, altitude_m: ArrayLike | None = None) -> tuple[Values, Values]:
        """The map anywhere in its extent, also where its picture is grey.

        Args:
            places: ``(places, 2)`` longitudes and latitudes, or x and y for readings in metres.
            altitude_m: one height for all, or one for each, counted as the log counts them. By default the stated
                height. A map of readings that have no heights, or that follow the ground, is the same at any.

        Returns:
            The power and its standard error, each ``(places, bands)``.

        Raises:
            ValueError: for a place outside the extent.
        """
        points = np.asarray(places, float)
        if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
            raise ValueError(f"places must be finite and of shape (places, 2), not {points.shape}.")
        cells = self.grid.cells(self.grid.projection.to_metres(points))
        if (outside := ~self.grid.holds(cells)).any():
            order = "longitude first" if self.readings.geographic else "x first"
            raise ValueError(
                f"{outside.sum():,} places, such as {points[outside][0]}, lie outside the map. "
                f"Give {order}, or widen extent=."
            )
        if altitude_m is None or self.slice_at is None or self.height_m is None or not len(cells):
            return values_at(self.result.mean, cells), values_at(self.result.std, cells)
        heights = np.asarray(altitude_m, float)
        if heights.shape not in ((), (len(cells),)) or not np.isfinite(heights).all():
            raise ValueError(f"altitude_m must be finite: one number, or one for each of the {len(cells):,} places.")
        nodes = np.unique(heights)
        nodes = nodes if len(nodes) <= _MOST_SLICES else np.linspace(nodes[0], nodes[-1], _MOST_SLICES)
        mean, std = np.zeros((2, len(cells), len(self.readings.bands)))
        for node, unit in zip(nodes.tolist(), np.eye(len(nodes))):
            weights, result = np.interp(heights, nodes, unit)[..., None], self.slice_at(node)
            mean, std = mean + weights * values_at(result.mean, cells), std + weights * values_at(result.std, cells)
        return mean, std

    def emitters(self) -> list[dict[str, Any]]:
        """Strongest first. ``radius_m`` is zero for a named transmitter, and ``None`` if the method gives none."""
        return [self._described(emitter) for emitter in self.result.emitters]

    def _described(self, emitter: Emitter) -> dict[str, Any]:
        place, bands = self.grid.metres(np.array([emitter.position])), self.readings.bands
        entry: dict[str, Any] = dict(zip(("x_m", "y_m"), place[0].round(1).tolist()))
        if self.grid.projection.crs is not None:
            entry["lon"], entry["lat"] = self.grid.projection.to_degrees(place)[0].round(6).tolist()
        strongest = max(emitter.bands or range(len(bands)), key=lambda band: emitter.spectrum[band])
        shown = self.stated.shown[..., strongest]
        peak = emitter.field[shown if shown.any() else self.known].max() + emitter.spectrum[strongest]
        return entry | {
            "radius_m": math.ceil(10 * emitter.radius * self.grid.cell_m) / 10 if emitter.radius < math.inf else None,
            "bands": [bands[band].name for band in emitter.bands],
            "strongest_band": bands[strongest].name,
            "occupancy": round(emitter.occupancy, 3),
            "peak_db": round(float(peak), 1),
        }

    def summary(self) -> dict[str, Any]:
        """What ``specarto map --json`` prints. ``noise_db`` is how far one reading scatters around the map."""
        crs = self.grid.projection.crs
        return {
            "method": self.method,
            "readings": len(self.cells),
            "bands": len(self.readings.bands),
            "band_names": [band.name for band in self.readings.bands],
            "unit": self.readings.unit,
            "shape": list(self.grid.shape),
            "cell_m": self.grid.cell_m,
            "crs": None if crs is None else crs.to_string(),
            "height_m": self.height_m,
            "heights_m": list(self.readings.levels_m),
            "cv_rmse_db": self.errors_db.get(self.method),
            "kriging_cv_rmse_db": self.errors_db.get("kriging"),
            "noise_db": round(self.result.noise, 3),
            "emitters": self.emitters(),
            "skipped": self.readings.skipped,
            "notes": list(self.readings.notes),
        }
