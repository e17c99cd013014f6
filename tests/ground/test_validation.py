"""The yardstick of a cross-validation, and the bands that each fold scores."""

import numpy as np
import pytest
from helpers import rms
from pykrige.ok import OrdinaryKriging
from scipy.spatial.distance import cdist

from specarto_jax.ground.hands import Hands
from specarto_jax.ground.yardstick import krige
from specarto_jax.mapping import Emitter, Result


@pytest.mark.parametrize("length, noise", [(10, 0.5), (40, 3.0), (100, 0.1)])
def test_the_yardstick_is_nearly_as_good_as_kriging_that_is_told_the_covariance(length, noise):
    rng = np.random.default_rng(length)
    cells = rng.uniform(0, 100, (900, 2))
    field = -70 + 6 * np.linalg.cholesky(np.exp(-cdist(cells, cells) / length)) @ rng.normal(size=900)
    values = (field + noise * rng.normal(size=900))[:400]
    known = {"psill": 36, "range": 3 * length, "nugget": noise**2}
    told = OrdinaryKriging(*cells[:400].T, values, "exponential", known).execute("points", *cells[400:].T)[0]
    found = krige(cells[:400], values[:, None], cells[400:], 100, 1024)[:, 0]
    assert rms(found - field[400:]) < 1.03 * rms(told - field[400:])


def test_bands_kriged_together_are_as_good_as_each_alone():
    rng = np.random.default_rng(0)
    cells = rng.uniform(0, 100, (700, 2))
    smooth, rough = (np.linalg.cholesky(np.exp(-cdist(cells, cells) / at)) @ rng.normal(size=700) for at in (60, 6))
    fields = np.stack([8 * smooth, 0 * smooth, 5 * rough, 8 * smooth - 30, 5 * rough + 2 * smooth], 1)
    values = (fields + [0.1, 1, 0.5, 2, 0.1] * rng.normal(size=fields.shape))[:300]
    together = krige(cells[:300], values, cells[300:], 100, 256)
    for band, field in enumerate(fields[300:].T):
        alone = krige(cells[:300], values[:, [band]], cells[300:], 100, 256)[:, 0]
        assert rms(together[:, band] - field) == pytest.approx(rms(alone - field), rel=0.02)


@pytest.mark.parametrize("count", [1, 2, 50])
def test_equal_readings_give_their_level(count):
    cells = np.random.default_rng(0).integers(3, size=(count, 2)) * 1.0
    found = krige(cells, np.full((count, 2), -61.0), np.array([[5.0, 9]]), 100, 1024)
    np.testing.assert_allclose(found, -61, atol=1e-3)


def mapped(reliefs, *groups):
    mean = np.array([0, 1])[:, None, None] * np.array(reliefs, float)
    return Result(mean, mean, 1.0, tuple(Emitter((0, 0), mean[..., 0], mean[0, 0], bands=each) for each in groups))


def test_few_signals_are_all_scored_in_every_fold():
    assert Hands.deal(mapped([9, 9, 9, 9, 9, 0, 0, 5], (0, 1, 2), (2, 3, 4))) is None


@pytest.mark.parametrize("signals, folds_each", [(5, 2), (12, 1)])
def test_every_band_counts_alike_and_linked_ones_stay_together(signals, folds_each):
    hands = Hands.deal(mapped([0, 0, 0, 7, 7, *range(5, 5 + signals)], (3, 4), (4, 5)))
    dealt = np.array([hands.dealt(fold, 4) for fold in range(4)])
    assert (dealt.sum(0) == folds_each).all() and (dealt[:, 3:6] == dealt[:, 3:4]).all()
    assert np.flatnonzero(hands.flat).tolist() == [0, 1, 2]


def test_of_very_many_signals_a_fair_sample_is_scored():
    hands = Hands.deal(mapped(reliefs := np.random.default_rng(0).permutation(np.arange(2, 62))))
    scored = sum(hands.dealt(fold, 4) for fold in range(4))
    assert scored.max() == 1 and scored.sum() == 12 and abs(reliefs[scored > 0].mean() - reliefs.mean()) < 3
