"""What must hold of the default map on any air."""

import logging

import jax
import numpy as np
import pytest
from helpers import BANDS, SHAPE, air, readings, rms

import specarto_jax as sj

KINDS = [{"carriers": 0}, {"carriers": 4}, {"carriers": 10, "outside": 0.5}, {"carriers": 2, "width": 3}]


@pytest.fixture(params=range(len(KINDS)))
def given(request):
    seed = request.param
    return readings(air(seed, **KINDS[seed]).dbm, 110, (8, 4)[seed % 2], 1.5, seed)


def mapped(cells, values, shape=SHAPE):
    return sj.reconstruct(cells, values, shape, scale="db")


@pytest.mark.slow
def test_a_constant_in_decibels_is_added_to_the_map(given):
    cells, values = given
    first, second = mapped(cells, values), mapped(cells, values + 137.3)
    np.testing.assert_allclose([second.mean - 137.3, second.std], [first.mean, first.std], atol=1e-3)


def test_the_order_of_the_readings_does_not_matter(given):
    cells, values = given
    order = np.random.default_rng(0).permutation(len(cells))
    first, second = mapped(cells, values), mapped(cells[order], values[order])
    np.testing.assert_array_equal([second.mean, second.std], [first.mean, first.std])


def test_an_empty_band_leaves_the_others_nearly_as_they_were(given):
    cells, values = given
    empty = np.where(np.isnan(values[:, -1]), np.nan, -100 + 1.5 * np.random.default_rng(1).normal(size=len(cells)))
    without, beside = mapped(cells, values[:, :-1]), mapped(cells, np.column_stack([values[:, :-1], empty]))
    assert rms(beside.mean[..., :-1] - without.mean) < 0.1 + 0.15 * rms(without.std)


@pytest.mark.parametrize("seed", range(4))
def test_a_map_far_above_its_strongest_reading_says_that_it_is_unsure(seed):
    rng = np.random.default_rng(seed)
    place, cells = rng.uniform(12, 20, 2), rng.uniform(0, 31, (120, 2))
    cells = cells[(apart := np.hypot(*(cells - place).T)) > 9]
    values = -20 - 35 * np.log10(apart[apart > 9]) + 0.05 * rng.normal(size=len(cells))
    result = mapped(cells, values)
    above = result.mean - values.max()
    assert above.max() > 6 and (1.645 * result.std >= above - 3.01).all()


def test_a_log_of_another_shape_and_length_compiles_nothing(caplog):
    tensor = air(1, carriers=4).dbm
    mapped(*readings(tensor, 100, BANDS, 1.5))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = mapped(*readings(tensor[:25, :37, 1:], 83, BANDS - 1, 1.5), (25, 37))
    assert result.mean.shape == (25, 37, BANDS - 1) and not caplog.records
