import chex
import jax
import numpy as np
import pytest
from helpers import BANDS, SHAPE, air

from specarto_jax.scenes import AirConfig
from specarto_jax.scenes.air import shadowing


def test_shadowing_has_unit_variance_and_exponential_correlation():
    fields = np.asarray(jax.vmap(lambda key: shadowing(key, (64, 64), 8.0))(jax.random.split(jax.random.key(0), 60)))
    found = [(fields[:, lag:] * fields[:, : 64 - lag]).mean() for lag in (0, 2, 8, 20)]
    np.testing.assert_allclose(found, np.exp(-np.array([0, 2, 8, 20]) / 8), atol=0.06)


@pytest.mark.parametrize("config", [{"carriers": 0}, {"carriers": 2, "width": 3}, {"carriers": 3, "ground": "street"}])
def test_only_the_bands_of_a_carrier_rise_above_the_floor(config):
    scene = air(**config)
    chex.assert_shape([scene.dbm, scene.occupied], [(*SHAPE, BANDS), (config["carriers"], BANDS)])
    np.testing.assert_array_equal(scene.dbm.max((0, 1)) > -99.9, scene.occupied.any(0))
    assert scene.occupied.sum() == config["carriers"] * config.get("width", 1) and scene.dbm.min() > -100.01


def test_carriers_share_channels_only_when_there_are_too_many():
    assert sorted(air(carriers=BANDS + 2).occupied.sum(0)) == [1] * (BANDS - 2) + [2, 2]


@pytest.mark.parametrize("config", [{"carriers": -1}, {"width": 31}, {"ground": "sea"}])
def test_impossible_air_is_refused(config):
    with pytest.raises(ValueError, match=next(iter(config))):
        AirConfig(**config)
