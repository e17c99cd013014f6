"""Fit the propagation model to one band of a log: its bins, its priors in metres, and its predictions."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from specarto_jax.adaptive.propagation.bins import BandReadings, Bins, bin_readings
from specarto_jax.adaptive.propagation.emitters import Geometry, find_emitters
from specarto_jax.adaptive.propagation.field import Field, fit_field, predict
from specarto_jax.adaptive.propagation.position import Known, PositionPrior
from specarto_jax.adaptive.propagation.trend import Trend
from specarto_jax.ground.noise_floor import find_floor
from specarto_jax.ground.placed import Placed
from specarto_jax.ground.track import across_passes
from specarto_jax.logs.sampling import some_rows
from specarto_jax.numerics.staging import stage

_SEARCH_BINS = 256  # on which emitters are sought
_FLAT_BINS = 64  # for a band that does not vary
_MAP_BINS = (256, 512, 1024)  # a fit costs their cube, so many bands get only the first two
_BINS_ACROSS = 50  # at most, of readings that fade. Smaller bins predict measured flights no better
_TALLEST_BIN_M = 8.0  # so that it holds one level
_POINTS_AT_ONCE = 2048
_MAST_HEIGHTS_M = (1.5, 25.0)
_DEPTHS_M = (8.0, 120.0)  # of an emitter below the readings, if the ground's height is not known
_OPEN_SITE_M = 200.0  # on a smaller one, such as a room, those heights shrink in proportion
_VERTICAL_LENGTH_M = 40.0
_HIGHEST_ABOVE_GROUND_M = 200.0  # a log whose heights are lower is taken to count them from the ground
_NAMED_PRIOR = 0.9
_NAMED_AT_ONCE = 8
_NO_FLOOR_DB = 60.0  # below the weakest reading
_PATTERN_Z = 2.5  # of Moran's I, above which a band varies with place
_NEIGHBOURHOOD = 0.12  # of the extent
_UNRELATED = 0.2  # the correlation of two bins' fading, below which they are of different passes
# Between these z-scores of a pattern across passes, the prior log odds of an emitter rise, and so does the share of
# the variance that is expected to be field and not fading.
_ACROSS_PASSES_Z = (2.0, 7.0)
_EMITTER_LOG_ODDS = (-3.0, 15.0)
_FIELD_SHARES = (0.05, 0.15)
_LEAST_RELIEF_DB = 0.6  # a band that varies by less may be a drifting receiver
_SCREENING_SAMPLE = 3000
_PASSES_SAMPLE = 300
_NEAR_PASS = 0.25  # of the extent
_BESIDE_A_PASS = 0.5  # of the readings must have another pass that near
_LEAST_BINS = 6  # to locate an emitter from

_find_emitters = stage(heavy=True)(find_emitters)
_no_emitters = stage()(Trend.empty)
_fit_field = stage(heavy=True)(fit_field)
_predict = stage(heavy=True)(predict)


def over_ground(placed: Placed) -> bool:
    """Whether the log's heights count from the ground."""
    readings = placed.readings
    return readings.heights is not None and (
        readings.above_ground or 0 <= readings.levels_m[0] < _HIGHEST_ABOVE_GROUND_M
    )


def points_of(placed: Placed) -> Float[np.ndarray, "readings 3"]:
    """Return each reading's row, column and height, in cells."""
    heights = np.zeros(len(placed.cells)) if placed.readings.heights is None else placed.readings.heights
    return np.column_stack([placed.cells, heights / placed.grid.cell_m])


def _geometry(placed: Placed, named: Float[np.ndarray, "transmitters 3"], bins: Bins) -> Geometry:
    """``named`` are rows, columns and metres above the ground."""
    cell_m = placed.grid.cell_m
    points = np.asarray(bins.points)[np.asarray(bins.used)]
    side = max(float(np.ptp(points[:, :2], axis=0).max()), max(placed.grid.shape) / 10)
    scale = min(side * cell_m / _OPEN_SITE_M, 1) / cell_m
    from_ground = over_ground(placed)
    lowest, highest = scale * np.array(_MAST_HEIGHTS_M if from_ground else _DEPTHS_M)
    known = None
    if len(named):
        places = named / (1, 1, cell_m if from_ground else np.nan)
        places = np.pad(places, ((0, -len(places) % _NAMED_AT_ONCE), (0, 0)), constant_values=np.nan)
        known = Known(*jax.device_put((places, np.array(_NAMED_PRIOR))))
    centre = (points[:, :2].min(0) + points[:, :2].max(0)) / 2
    prior = PositionPrior(centre, side, lowest, highest, known)
    datum, direction = (0.0, 1.0) if from_ground else (points[:, 2].min(), -1.0)
    vertical_length = (min(_VERTICAL_LENGTH_M / cell_m, side / 4) * side / 10) ** 0.5
    return jax.tree.map(lambda leaf: np.array(leaf, float), Geometry(prior, datum, direction, vertical_length))


def _morans_z(bins: Bins, across_passes: bool = False) -> float:
    """Return the z-score of Moran's I: whether neighbouring bins lie on the same side of the mean.

    ``across_passes`` leaves out the pairs that could agree because they fade together.
    """
    points, means = (np.asarray(each, float)[np.asarray(bins.used)] for each in (bins.points, bins.powers))
    deviations = means - means.mean()
    pairs = ~np.eye(len(points), dtype=bool)
    if across_passes:
        fading = np.asarray(bins.fading[-1])[: len(points), : len(points)]
        pairs &= fading <= _UNRELATED * np.sqrt(np.outer(np.diag(fading), np.diag(fading)))
    weights = np.exp(-cdist(points, points) / (_NEIGHBOURHOOD * float(bins.extent))) * pairs
    weights -= weights.sum() / max(pairs.sum(), 1) * pairs
    variance = 2 * deviations**2 @ weights**2 @ deviations**2
    return float(deviations @ weights @ deviations / np.sqrt(variance + 1e-20))


def _relief_db(bins: Bins) -> float:
    """Return the standard deviation of the bins' means, less what their noise explains."""
    means, noise, used, scatter = jax.device_get((bins.means, bins.noise, bins.used, bins.scatter))
    return float(np.sqrt(max(means[used].var() - scatter * noise[used].mean(), 0)))


def varying_bands(placed: Placed) -> int:
    """Count the bands that show a pattern in place, on a sample of the readings."""
    some = placed.rows(some_rows(len(placed.cells), _SCREENING_SAMPLE))
    count = 0
    for levels in some.readings.values.T:
        sensed = ~np.isnan(levels)
        if sensed.sum() >= _LEAST_BINS:
            readings = BandReadings(points_of(some)[sensed], levels[sensed], None)
            bins = bin_readings(readings, (_FLAT_BINS,), 1.0, np.inf)
            count += _morans_z(bins) > _PATTERN_Z and _relief_db(bins) > _LEAST_RELIEF_DB
    return count


def _has_neighbouring_passes(readings: BandReadings) -> bool:
    """Only another pass can tell fading from the field. What one drive along a road shows is taken to be the field."""
    if readings.track is None:
        return False
    some = some_rows(len(readings.levels), _PASSES_SAMPLE)
    points = readings.points[some]
    rows, beside = across_passes(points, readings.track[some])
    near = np.linalg.norm(points[rows] - points[beside], axis=1) < _NEAR_PASS * np.ptp(points, axis=0).max()
    return bool(near.sum() > _BESIDE_A_PASS * len(some))


def fit_band(placed: Placed, band: int, named: np.ndarray, few_bands: bool) -> Field:
    """Find the band's emitters on coarse bins, and fit its field about them on fine ones."""
    cell_m = placed.grid.cell_m
    sensed = ~np.isnan(placed.readings.values[:, band])
    track = None if placed.progress is None else placed.progress[sensed] / cell_m
    readings = BandReadings(points_of(placed)[sensed], placed.readings.values[sensed, band].astype(float), track)
    readings = readings._replace(fades=_has_neighbouring_passes(readings))
    side = max(np.ptp(readings.points[:, :2], axis=0).max() / _BINS_ACROSS, 1) if readings.fades else 1

    def binned(*capacities: int) -> Bins:
        return bin_readings(readings, capacities, side, _TALLEST_BIN_M / cell_m)

    coarse = binned(_SEARCH_BINS)
    geometry = _geometry(placed, named, coarse)
    floor = find_floor(readings.levels)
    floor_db = float(readings.levels.min() - _NO_FLOOR_DB if floor is None else floor.level)
    count = int(np.count_nonzero(np.asarray(coarse.used)))
    if count < _LEAST_BINS or _morans_z(coarse) < _PATTERN_Z:
        # A pattern that so many bins do not show can be only a small share of their variance.
        field_share = _FIELD_SHARES[1] * min(_LEAST_BINS / count, 1)
        return _fit_field(binned(_FLAT_BINS), _no_emitters(floor_db), geometry.vertical_length, field_share)
    pattern_z = _morans_z(coarse, across_passes=True)
    log_odds = np.interp(pattern_z, _ACROSS_PASSES_Z, _EMITTER_LOG_ODDS)
    trend = _no_emitters(floor_db)
    if _relief_db(coarse) > _LEAST_RELIEF_DB:
        trend = _find_emitters(coarse, floor_db, geometry, float(log_odds))
    field_share = _FIELD_SHARES[1]
    if not np.asarray(trend.present).any():
        field_share = float(np.interp(pattern_z, _ACROSS_PASSES_Z, _FIELD_SHARES))
    return _fit_field(binned(*_MAP_BINS[: None if few_bands else 2]), trend, geometry.vertical_length, field_share)


def predict_at(field: Field, points: Float[np.ndarray, "points 3"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what ``predict`` does, for any number of points."""
    padded = np.pad(points, ((0, -len(points) % _POINTS_AT_ONCE), (0, 0)), "edge")
    parts = [_predict(field, some) for some in padded.reshape(-1, _POINTS_AT_ONCE, 3)]
    mean, variance, shares = (np.concatenate(each, -1)[..., : len(points)] for each in zip(*jax.device_get(parts)))
    return mean, variance, shares
