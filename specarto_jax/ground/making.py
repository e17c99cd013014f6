"""``map_readings``: the grid, the choice of model, the map at each height, and its cross-validated error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from specarto_jax.ground.band_fit import varying_bands
from specarto_jax.ground.field_model import FieldModel
from specarto_jax.ground.gains import at_first_gain
from specarto_jax.ground.grid import Grid
from specarto_jax.ground.ground_map import GroundMap, Layer
from specarto_jax.ground.hands import Hands
from specarto_jax.ground.heights import Heights, with_height_notes
from specarto_jax.ground.known import FAR_ABOVE_DB, far_above, near_readings
from specarto_jax.ground.placed import Placed
from specarto_jax.ground.projection import Bounds, Projection, bounds_of
from specarto_jax.ground.sheets import Sheets
from specarto_jax.ground.sites import at_main_site
from specarto_jax.ground.surroundings import Surroundings
from specarto_jax.ground.switching import Signals
from specarto_jax.ground.validation import Predictor, cross_validate
from specarto_jax.ground.yardstick import Yardstick
from specarto_jax.logs.levels import CLIMBING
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
# The error is cross-validated on at most so many.
_SHEET_READINGS = 3000
_FIELD_MODEL_READINGS = 30_000
_FIELD_MODEL_BANDS = 3
# Kriging is delivered in place of the default if its error is lower by both this share and this much.
_CLEAR_LEAD = 0.1
_CLEAR_LEAD_DB = 0.3
_KEPT_SLICES, _ZONE_SAMPLE = 16, 5000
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


def _capped(method: Reconstructor, placed: Placed, around: Surroundings) -> Reconstructor:
    dense = method.staged and len(placed.cells) >= _DENSE_READINGS and not around.buildings
    fewer = dense or len(placed.readings.bands) > _FEW_BANDS
    return method.replace(capacity=min(method.capacity, _FEWER_BINS)) if fewer else method


def _on_levels(placed: Placed) -> Placed:
    if not len((placed := placed.without(placed.readings.level_of() < 0, CLIMBING)).cells):
        raise ValueError("Only a climb or a descent lies within --extent. Widen it.")
    return placed


def _layers(
    placed: Placed,
    slice_at: Callable[[float | None], Result],
    heights: Heights,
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


def _room(placed: Placed, heights: Heights) -> int:
    """The readings of one flat map, to which a fold is padded so that it compiles nothing new."""
    readings = placed.readings
    heard = (~np.isnan(readings.values)).sum(0).max() if readings.by_transmitter else len(placed.cells)
    return int(heard) // max(len(heights.flown), 1)


class _Job(NamedTuple):
    placed: Placed
    around: Surroundings
    heights: Heights
    reach_m: float | None
    validate: bool
    report: Callable[[float, str], None]


def _mapped(job: _Job, name: str, flat: Reconstructor | None) -> GroundMap:
    """Map each level with a ``flat`` method, or else all heights at once with the propagation model."""
    placed, around, heights, reach_m, validate, report = job
    flat = None if flat is None else _capped(flat, placed, around)
    placed = with_height_notes(placed if flat is None else _on_levels(placed), heights, around)

    def fitted(some: Placed, room: int = 0) -> FieldModel | Sheets:
        if flat is None:
            return FieldModel(some, around.transmitters)
        return Sheets(some, flat, lambda level: around.keywords(heights.above_ground(level)), room)

    report(0, "mapping")
    signals = Signals(placed)
    signals_at = lru_cache(_KEPT_SLICES)(fitted(signals.placed).slice)

    def slice_at(height: float | None) -> Result:
        return signals.by_band(signals_at(height))

    placed = placed.noted(*signals.notes(signals_at(heights.stated)))
    placed, layers = _layers(placed, slice_at, heights, around, reach_m)
    stated = layers[heights.stated]

    errors = {}
    if validate:
        bins = _KRIGED_BINS if len(placed.readings.bands) <= _FEW_BANDS else _FEWER_BINS
        fits: dict[str, Callable[[Placed], Predictor]] = {
            "kriging": partial(Yardstick, most_bins=bins),
            name: partial(fitted, room=_room(signals.placed, heights)),
        }
        most_readings = _FIELD_MODEL_READINGS if flat is None else _SHEET_READINGS
        most_bands = _FIELD_MODEL_BANDS if flat is None else None
        hands = Hands.deal(signals_at(heights.stated)) if flat is not None and flat.staged else None
        errors = cross_validate(signals.placed, fits, most_readings, most_bands, hands, report)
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
        tuple(tuple(signal.bands) for signal in signals.switching),
    )


def _band_by_band(placed: Placed) -> bool:
    """Many signals are left to the flat model, which lets their bands help each other and is several times quicker."""
    if placed.readings.by_transmitter:
        return True
    return placed.progress is not None and varying_bands(Signals(placed).placed) <= _FEW_BANDS


def _clearly_lower(error_db: float, other_db: float) -> bool:
    return other_db - error_db > max(_CLEAR_LEAD * other_db, _CLEAR_LEAD_DB)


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
        method: a method's name. With none, it is the default, or kriging if that cross-validates clearly better.
            Only the default lets one height help another.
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
    placed = _placed(readings, crs, extent, cell_m)
    around = Surroundings.read(placed.grid, buildings, no_fly, transmitters)
    heights = Heights.of(placed, height_m)
    placed = at_first_gain(placed.noted(*around.warnings))
    if heights.several and (weights or emitters) and (method or default_names(paper)[0]) == DEFAULT_METHOD:
        placed = placed.noted("--weights and --emitters are for a map at one height, and were not used.")
    job = _Job(placed, around, heights, reach_m, validate, report)

    name = method or default_names(paper)[0]
    reconstructor = get_method(name, weights=weights, emitters=emitters, paper=paper)
    # At one height, only the flat model has a use for buildings, weights, or a count of emitters.
    needs_flat = bool(around.buildings or weights or emitters)
    if name == DEFAULT_METHOD and (heights.several or (not needs_flat and _band_by_band(placed))):
        ground = _mapped(job, name, None)
    else:
        ground = _mapped(job, name, reconstructor)

    errors = ground.errors_db
    if method or paper or weights or not errors or not _clearly_lower(errors["kriging"], errors[name]):
        return ground
    note = (
        f"This map is kriged, since {name} predicted held-out readings worse, with an error of {errors[name]:.2f} dB."
    )
    without_transmitters = replace(around, transmitters=around.transmitters[:0])
    job = job._replace(placed=placed.noted(note), around=without_transmitters, report=lambda *_: None)
    kriged = _mapped(job, "kriging", get_method("kriging"))
    return kriged if kriged.errors_db.get("kriging", np.inf) < errors[name] else ground
