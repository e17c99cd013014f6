"""``map_readings``: the grid, the choice of model, the map at each height, and its cross-validated error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from specarto_jax.ground.grid import Grid
from specarto_jax.ground.ground_map import GroundMap, Layer
from specarto_jax.ground.hands import Hands
from specarto_jax.ground.known import FAR_ABOVE_DB, far_above, near_readings
from specarto_jax.ground.placed import Placed
from specarto_jax.ground.projection import Bounds, Projection, bounds_of
from specarto_jax.ground.sheets import Sheets
from specarto_jax.ground.sites import at_main_site
from specarto_jax.ground.solid import Solid, masts_of, over_ground, suits_solid
from specarto_jax.ground.surroundings import Surroundings
from specarto_jax.ground.validation import Predictor, cross_validate
from specarto_jax.ground.yardstick import Yardstick
from specarto_jax.logs.levels import CLIMBING, ON_LEVEL_M
from specarto_jax.logs.readings import Readings
from specarto_jax.logs.sampling import strided
from specarto_jax.mapping import Result
from specarto_jax.registry import DEFAULT_METHOD, default_names, get_method
from specarto_jax.storage.files import Files
from specarto_jax.types import Reconstructor

MOST_ENTRIES = 50_000_000  # cells × bands × heights
_MARGIN = 0.02
# Each band costs the cube of the bins. More bands get fewer, and so do dense readings, whose detail makes up for it.
_FEWER_BINS, _FEW_BANDS, _DENSE_READINGS = 512, 4, 100_000
_KRIGED_BINS = 1024  # of the yardstick, for few bands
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
    some = strided(readings.places, _ZONE_SAMPLE)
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
        return placed.noted("All readings have one position. If that is the sender's, give the receiver's track.")
    return placed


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


class _Heights(NamedTuple):
    """The height at which a map is stated, and how a log's heights stand to the ground."""

    flown: tuple[float, ...]
    stated: float | None
    of_flight: float | None  # above the ground, if the user has said what the log does not
    from_ground: bool

    @classmethod
    def of(cls, placed: Placed, asked: float | None) -> _Heights:
        stated = _stated_height(placed, asked)
        flown = () if stated is None else placed.readings.levels_m
        return cls(flown, stated, asked if len(flown) < 2 and stated != asked else None, over_ground(placed))

    def above_ground(self, level: float | None) -> float | None:
        height = self.of_flight if self.of_flight is not None else level if self.from_ground else None
        return None if height is None else max(height, _LOWEST_M)

    @property
    def several(self) -> bool:
        return len(self.flown) > 1 or (self.stated is not None and self.stated not in self.flown)


def _capped(method: Reconstructor, placed: Placed, around: Surroundings) -> Reconstructor:
    dense = method.staged and len(placed.cells) >= _DENSE_READINGS and not around.buildings
    fewer = dense or len(placed.readings.bands) > _FEW_BANDS
    return method.replace(capacity=min(method.capacity, _FEWER_BINS)) if fewer else method


def _with_height_notes(placed: Placed, heights: _Heights, around: Surroundings) -> Placed:
    if heights.above_ground(heights.stated) is None and not np.isnan(around.transmitters[:, 2]).all():
        placed = placed.noted(_UNUSED_HEIGHT)
    if heights.stated is None or heights.of_flight is None or abs(heights.stated - heights.of_flight) <= ON_LEVEL_M:
        return placed
    return placed.noted(
        f"The log is at {heights.stated:g} m and shows no take-off, so --height was taken as the flight's."
    )


def _on_levels(placed: Placed) -> Placed:
    if not len((placed := placed.without(placed.readings.level_of() < 0, CLIMBING)).cells):
        raise ValueError("Only a climb or a descent lies within --extent. Widen it.")
    return placed


def _layers(
    placed: Placed,
    slice_at: Callable[[float | None], Result],
    heights: _Heights,
    around: Surroundings,
    reach_m: float | None,
) -> tuple[Placed, dict[float | None, Layer]]:
    """The map at each height with the cells that may be shown, and ``placed`` with a note if some are mere guesses."""
    near, layers = near_readings(placed, reach_m), {}
    for height in sorted({*heights.flown, heights.stated}):  # type: ignore[type-var]
        shown = near & around.outdoors(heights.above_ground(height))[..., None]
        guessed = far_above(slice_at(height), placed)
        layers[height] = Layer(height, slice_at(height), shown & ~guessed)
        placed = placed.noted(_GUESSED) if height == heights.stated and (shown & guessed).any() else placed
    if not layers[heights.stated].shown.any():
        raise ValueError(_ALL_INDOORS)
    return placed, layers


def _room(placed: Placed, heights: _Heights) -> int:
    """The readings of one flat map, to which a fold is padded so that it compiles nothing new."""
    readings = placed.readings
    heard = (~np.isnan(readings.values)).sum(0).max() if readings.by_transmitter else len(placed.cells)
    return int(heard) // max(len(heights.flown), 1)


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
    buildings: Files = None,
    no_fly: Files = None,
    height_m: float | None = None,
    transmitters: Sequence[Sequence[float]] = (),
    validate: bool = True,
    paper: bool = False,
    report: Callable[[float, str], None] = lambda share, text: None,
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
        buildings: one or more files of footprints.
        no_fly: one or more files of zones to draw.
        height_m: the height at which to state the map. For a log without heights, that of the flight.
        transmitters: each a latitude, a longitude and perhaps a height in metres. With no ``crs``, x and y for
            readings in metres.
        validate: whether to cross-validate, which can take longer than the map.
        paper: whether the method is exactly as the paper writes it. The default is then ODU-TD.
        report: is told what share of the work is done, and what comes next.

    Returns:
        The map on the ground, with its error bars and emitters.

    Raises:
        ValueError: naming the cause and the option that settles it.
    """
    if height_m is not None and not np.isfinite(height_m):
        raise ValueError(f"--height must be a number of metres, not {height_m}.")
    placed, name = _placed(readings, crs, extent, cell_m), method or default_names(paper)[0]
    around, heights = Surroundings.read(placed.grid, buildings, no_fly, transmitters), _Heights.of(placed, height_m)
    placed = placed.noted(*around.warnings)
    chosen = _capped(get_method(name, weights=weights, emitters=emitters, paper=paper), placed, around)
    masts = masts_of(placed, around.transmitters)

    def fitted(some: Placed, room: int = 0) -> Solid | Sheets:
        if solid:
            return Solid(some, masts)
        return Sheets(some, chosen, lambda level: around.keywords(heights.above_ground(level)), room)

    # At one level, buildings, weights and a count of emitters are of use to the flat model alone.
    told_more = bool(around.buildings or weights or emitters)
    solid = name == DEFAULT_METHOD and (heights.several or (not told_more and suits_solid(placed, masts)))
    if solid and (weights or emitters):
        placed = placed.noted("--weights and --emitters are for a map at one height, and were not used.")
    placed = _with_height_notes(placed if solid else _on_levels(placed), heights, around)
    report(0, "mapping")
    slice_at = lru_cache(_KEPT_SLICES)(fitted(placed).slice)
    placed, layers = _layers(placed, slice_at, heights, around, reach_m)

    errors, stated = {}, layers[heights.stated]
    if validate:
        bins = _KRIGED_BINS if len(placed.readings.bands) <= _FEW_BANDS else _FEWER_BINS
        fits: dict[str, Callable[[Placed], Predictor]] = {
            "kriging": partial(Yardstick, most_bins=bins),
            name: partial(fitted, room=_room(placed, heights)),
        }
        most_readings, most_bands = (_SOLID_READINGS, _SOLID_BANDS) if solid else (_SHEET_READINGS, None)
        hands = Hands.deal(stated.result) if chosen.staged and not solid else None
        errors = cross_validate(placed, fits, most_readings, most_bands, hands, report)
    return GroundMap(
        placed.readings,
        placed.grid,
        placed.cells,
        stated.result,
        np.asarray(stated.shown.any(-1)),
        name,
        errors,
        around.outlines,
        heights.stated,
        tuple(layers.values()),
        slice_at,
    )
