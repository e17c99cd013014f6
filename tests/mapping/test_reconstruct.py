import numpy as np
import pytest
from helpers import BANDS, SHAPE, error_db, readings, truth

import specarto_jax as sj
from specarto_jax.mapping.prepare import merge_neighbours
from specarto_jax.mapping.reconstruct import _spans_decades
from specarto_jax.registry import METHODS

CELLS, VALUES = readings(truth())
EVERY_METHOD = pytest.mark.parametrize("method", METHODS)


def changed(array, value):
    array = array.astype(float)
    array[3, 1] = value
    return array


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({"cells": np.zeros((0, 2)), "values": np.zeros((0, 8))}, "no readings"),
        ({"values": VALUES * np.nan}, "All values are NaN"),
        ({"values": changed(VALUES, -np.inf)}, "infinite"),
        ({"values": VALUES[:-1]}, "to match cells"),
        ({"values": VALUES + 0j}, "complex"),
        ({"values": 10 * np.log10(VALUES + 0.1) - 60}, 'scale="db"'),
        ({"cells": CELLS[:1], "values": [[-71.0]]}, 'scale="db"'),
        ({"cells": CELLS.T}, r"shape \(readings, 2\)"),
        ({"cells": changed(CELLS, 40)}, "off the 32 × 40 grid"),
        ({"cells": changed(CELLS, -1)}, "off the"),
        ({"cells": changed(CELLS, np.nan)}, "cells holds NaN"),
        ({"shape": (32, 0)}, "at least 1"),
        ({"shape": (10**5, 10**5)}, "larger cells"),
        ({"valid": np.ones((4, 4))}, "valid has shape"),
        ({"valid": np.zeros(SHAPE)}, "valid marks no cell"),
        ({"heights": np.zeros(SHAPE)}, "needs altitude"),
        ({"scale": "dBm"}, "scale must be"),
        ({"method": "magic"}, "Choose one of"),
        ({"transmitters": [(1, 2, 3, 4)]}, "transmitters must each be"),
        ({"transmitters": [(np.nan, 2)]}, "transmitters must each be"),
        ({"transmitters": [(5e6, 2)]}, "Give them in cells"),
        ({"method": "kriging", "transmitters": [(1, 2)]}, "takes no transmitters"),
        ({"method": "kriging", "emitters": 2}, "does not model emitters"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        sj.reconstruct(**{"cells": CELLS, "values": VALUES, "shape": SHAPE} | arguments)


@pytest.mark.slow
@EVERY_METHOD
def test_every_method_maps_in_any_unit(method):
    result = sj.reconstruct(CELLS, VALUES, SHAPE, method=method)
    assert result.mean.shape == result.std.shape == (*SHAPE, BANDS) and error_db(result.mean, truth()) < -15
    assert (np.abs(result.mean - truth()) < 1.645 * result.std).mean() > 0.8
    for unit in (1e-12, 1e-40, 1e9, 1e306):
        scaled = sj.reconstruct(CELLS, VALUES * unit, SHAPE, method=method)
        np.testing.assert_allclose(
            [scaled.mean / unit, scaled.std / unit], [result.mean, result.std], rtol=1e-3, atol=1e-5
        )
        assert scaled.noise / unit == pytest.approx(result.noise, 1e-3)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
@pytest.mark.parametrize("strong, spans", [(3, False), (1000, True)])
def test_whether_power_spans_decades_does_not_depend_on_its_unit(unit, strong, spans):
    values = np.ones((40, 3))
    values[:8, 0] = strong
    assert _spans_decades(values * unit) == spans


@pytest.mark.slow
@EVERY_METHOD
def test_thin_input_gives_a_finite_map_with_wide_bars_where_nothing_is_known(method):
    def mapped(cells, values):
        result = sj.reconstruct(cells, values, SHAPE, method=method)
        assert np.isfinite([result.mean, result.std]).all() and np.isfinite(result.noise) and (result.std > 0).all()
        return result

    assert (mapped([[3, 3]], np.ones((1, BANDS))).std[-1, -1] > 0.15).all()
    assert mapped(np.full((20, 2), 3), VALUES[:20]).std[-1, -1, 0] > 0.15
    line = np.stack([np.full(40, 2), np.arange(40)], 1)
    along = mapped(line, truth()[2])
    assert along.std[-1].mean() > 1.5 * along.std[2].mean() and error_db(along.mean[2], truth()[2]) < -15
    assert error_db(mapped(CELLS, VALUES * 0 + 7).mean, np.full(truth().shape, 7)) < -17
    assert np.abs(mapped(CELLS, VALUES * 0).mean).max() < 1e-6
    gap = mapped(CELLS, np.where(np.arange(BANDS) == 4, np.nan, VALUES))
    assert gap.std[..., 4].mean() > 3 * gap.std[..., 3].mean()


@pytest.mark.parametrize("shape, method", [((1, 1), None), ((3, 57), "odu-td"), ((150, 260), "odu-td")])
def test_any_shape_with_one_band_in_decibels(shape, method):
    tensor = -80 + 10 * np.indices(shape)[1][..., None] / shape[1]
    result = sj.reconstruct(*readings(tensor, 100, width=1, noise=0.05), shape, scale="db", method=method)
    assert result.mean.shape == (*shape, 1) and np.abs(result.mean - tensor).mean() < 0.4


def test_merging_keeps_every_reading():
    cells, values = readings(truth(), 5000)
    places, means, counts = merge_neighbours(cells + 0.0, values, 200)
    assert 100 < len(places) <= 200 and (counts.sum(0) == (~np.isnan(values)).sum(0)).all()
    np.testing.assert_allclose(np.nansum(means * counts, 0), np.nansum(values, 0))
