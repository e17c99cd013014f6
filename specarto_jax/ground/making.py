"""``map_readings``: the grid, the choice of model, the map at each height, and its cross-validated error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from specarto_jax.ground.grid import Grid
from specarto_jax.ground.ground_map import GroundMap, Layer
from specarto_jax.ground.known import FAR_ABOVE_DB, far_above, near_readings
from specarto_jax.ground.placed import Placed
from specarto_jax.ground.projection import Bounds, Projection, bounds_of
from specarto_jax.ground.sheets import Sheets
from specarto_jax.ground.sites import at_main_site
from specarto_jax.ground.solid import Solid, over_ground, site_of, suits_solid
from specarto_jax.ground.surroundings import Surroundings
from specarto_jax.ground.validation import Predictor, cross_validate
from specarto_jax.logs.levels import CLIMBING, ON_LEVEL_M
from specarto_jax.logs.readings import Readings
from specarto_jax.registry import DEFAULT_METHOD, get_method
from specarto_jax.types import Reconstructor

MOST_ENTRIES = 50_000_000  # cells × bands × heights
_MARGIN = 0.02
_FEW_BANDS, _MANY_BAND_CAPACITY = 4, 512  # each band costs the cube of the bins
_SHEET_READINGS, _SOLID_READINGS, _SOLID_BANDS = 3000, 30_000, 3  # on which the error is cross-validated
_FARTHEST_HEIGHT_M = 200.0  # from any that was flown. A farther one is counted from another zero
_LOWEST_M = 1.0  # above the ground, for telling which buildings are in the way
_KEPT_SLICES, _ZONE_SAMPLE = 16, 5000
_UNUSED_HEIGHT = "A transmitter's height is of use only beside the flight's, so it was fitted. Give --height."
_GUESSED = f"Cells put more than {FAR_ABOVE_DB:g} dB above the strongest reading are left unknown."
_ALL_INDOORS = "Every reading lies inside a building. For a flight over the roofs, give heights and --height."


def _placed(readings: Readings, crs: str | None, extent: Bounds | None, cell_m: float | None) -> Placed:
    readings = readings if extent else at_main_site(readings)
    # The zone is chosen within the extent, since most of the readings may be at another site.
    some = readings.places[:: len(readings.places) // _ZONE_SAMPLE + 1]
    within = some[((some >= extent[:2]) & (some <= extent[2:])).all(1)] if extent else some
    projection = Projection.choose(within if len(within) else some, readings.geographic, crs)
    metres = projection.to_metres(readings.places)
    grid = Grid.over(projection, projection.bounds(extent) if extent else bounds_of(metres, _MARGIN), cell_m)
    if grid.shape[0] * grid.shape[1] * len(readings.bands) * max(len(readings.levels_m), 1) > MOST_ENTRIES:
        raise ValueError(
            f"{grid.shape} cells of {len(readings.bands)} bands at {max(len(readings.levels_m), 1)} height(s) pass "
            f"{MOST_ENTRIES:,} entries. Use a larger --cell-size or fewer --bands."
        )
    if not len((placed := Placed.on(grid, readings.noted(*projection.notes), metres)).cells):
        raise ValueError("No reading lies within --extent. Give west,south,east,north in the unit of the positions.")
    if len(placed.cells) > 1 and not np.ptp(placed.cells[:, 0]) + np.ptp(placed.cells[:, 1]):
        return _noted(placed, "All readings have one position. If that is the sender's, give the receiver's track.")
    return placed


def _noted(placed: Placed, note: str) -> Placed:
    return replace(placed, readings=placed.readings.noted(note))


def _stated_height(placed: Placed, asked: float | None) -> float | None:
    """The one asked for, else the level with most readings. ``None`` if the map does not depend on height.

    A single level that shows no take-off may be counted from the sea, so there ``asked`` is the flight's own height.
    """
    readings, levels = placed.readings, placed.readings.levels_m
    if readings.heights is None:
        return None
    if asked is None or (len(levels) == 1 and (not readings.above_ground or abs(asked - levels[0]) <= ON_LEVEL_M)):
        level = readings.level_of()
        return levels[int(np.bincount(level[level >= 0], minlength=1).argmax())]
    if not levels[0] - _FARTHEST_HEIGHT_M <= asked <= levels[-1] + _FARTHEST_HEIGHT_M:
        flown = ", ".join(f"{level:g}" for level in levels)
        raise ValueError(f"--height {asked:g} is far from the heights flown, which the log gives as {flown} m.")
    return float(asked)


def _capped(method: Reconstructor, bands: int) -> Reconstructor:
    return method if bands <= _FEW_BANDS else method.replace(capacity=min(method.capacity, _MANY_BAND_CAPACITY))


def map_readings(
    readings: Readings,
    *,
    method: str | None = None,
    weights: Path | None = None,
    emitters: int | None = None,
    crs: str | None = None,
    extent: Bounds | None = None,
    cell_m: float | None = None,
    reach_m: float | None = None,
    buildings: Path | None = None,
    no_fly: Path | None = None,
    height_m: float | None = None,
    transmitters: Sequence[Sequence[float]] = (),
    validate: bool = True,
) -> GroundMap:
    """Map readings as ``specarto map`` does.

    Args:
        readings: what ``read`` gives.
        method: a method's name, if not the default. Only the default lets one height help another.
        weights: your own trained weights for it.
        emitters: how many there are, if you know.
        crs: the reference system of the map, and of readings in metres. By default the UTM zone.
        extent: west, south, east and north, in the unit of the positions.
        cell_m: the size of a cell. By default a hundredth of the longer side.
        reach_m: the distance from any reading beyond which the map is unknown.
        buildings: a file of footprints.
        no_fly: a file of zones to draw.
        height_m: the height at which to state the map. For a log without heights, that of the flight.
        transmitters: each a latitude, a longitude and perhaps a height in metres. With no ``crs``, x and y for
            readings in metres.
        validate: whether to cross-validate, which takes longer than the map.

    Raises:
        ValueError: naming the cause and the option that settles it.
    """
    if height_m is not None and not np.isfinite(height_m):
        raise ValueError(f"--height must be a number of metres, not {height_m}.")
    placed, name = _placed(readings, crs, extent, cell_m), method or DEFAULT_METHOD
    chosen = _capped(get_method(name, weights=weights, emitters=emitters), len(readings.bands))
    around, stated = Surroundings.read(placed.grid, buildings, no_fly, transmitters), _stated_height(placed, height_m)
    levels, site = () if stated is None else readings.levels_m, site_of(placed, around.transmitters)

    def above_ground(level: float | None) -> float | None:
        if len(levels) < 2 and height_m is not None and stated != height_m:
            return max(height_m, _LOWEST_M)
        return max(level, _LOWEST_M) if level is not None and over_ground(placed) else None

    def sheets(of: Reconstructor, room: int = 0) -> Callable[[Placed], Sheets]:
        told = of is chosen or hasattr(of, "transmitters")
        return lambda some: Sheets(some, of, lambda level: around.keywords(above_ground(level), told), room)

    # At one level, buildings, weights and a count of emitters are of use to the flat model alone.
    told_more = bool(around.buildings or weights or emitters)
    needs_height = len(levels) > 1 or (stated is not None and stated not in levels)
    if solid := name == DEFAULT_METHOD and (needs_height or (not told_more and suits_solid(placed, site))):
        if weights or emitters:
            placed = _noted(placed, "--weights and --emitters are for a map at one height, and were not used.")
        model: Sheets | Solid = Solid(placed, site)
    else:
        placed = placed.without(placed.readings.level_of() < 0, CLIMBING)
        if not len(placed.cells):
            raise ValueError("Only a climb or a descent lies within --extent. Widen it.")
        model = sheets(chosen)(placed)
    if above_ground(stated) is None and not np.isnan(around.transmitters[:, 2]).all():
        placed = _noted(placed, _UNUSED_HEIGHT)
    if stated is not None and height_m is not None and abs(stated - height_m) > ON_LEVEL_M:
        placed = _noted(
            placed, f"The log is at {stated:g} m and shows no take-off, so --height was taken as the flight's."
        )

    slice_at, near, layers = lru_cache(_KEPT_SLICES)(model.slice), near_readings(placed, reach_m), {}
    for height in sorted({*levels, stated}):  # type: ignore[type-var]
        shown, guessed = near & around.outdoors(above_ground(height))[..., None], far_above(slice_at(height), placed)
        layers[height] = Layer(height, slice_at(height), shown & ~guessed)
        placed = _noted(placed, _GUESSED) if height == stated and (shown & guessed).any() else placed
    if not (known := np.asarray(layers[stated].shown.any(-1))).any():
        raise ValueError(_ALL_INDOORS)

    errors = {}
    if validate:
        heard = (~np.isnan(placed.readings.values)).sum(0).max() if readings.by_transmitter else len(placed.cells)
        room = int(heard) // max(len(levels), 1)
        fits: dict[str, Callable[[Placed], Predictor]] = {
            "kriging": sheets(_capped(get_method("kriging"), len(readings.bands)), room),
            name: (lambda some: Solid(some, site)) if solid else sheets(chosen, room),
        }
        errors = cross_validate(placed, fits, *((_SOLID_READINGS, _SOLID_BANDS) if solid else (_SHEET_READINGS,)))
    return GroundMap(
        placed.readings,
        placed.grid,
        placed.cells,
        slice_at(stated),
        known,
        name,
        errors,
        around.outlines,
        stated,
        tuple(layers.values()),
        slice_at,
    )
