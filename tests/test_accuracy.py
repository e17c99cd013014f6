"""The default method's error on seeded scenes. A loss of 0.2 dB fails; a gain asks for a new figure."""

import numpy as np
import pytest
from helpers import SHAPE, air, error_db, readings, rms, sweeps, truth
from hunts import lanes, mapped

import specarto_jax as sj

SEEDS = range(4)


def crowded_air(seed):
    dbm = air(seed, carriers=3).dbm
    return rms(sj.reconstruct(*sweeps(dbm, seed=seed), SHAPE, scale="db").mean - dbm)


def one_emitter(seed):
    return error_db(sj.reconstruct(*readings(truth(), noise=0.05, seed=seed), SHAPE).mean, truth())


def timed_flight(seed):
    dbm = air(seed, (26, 26), carriers=1, bands=1).dbm[..., 0]
    points = lanes()
    values = dbm[tuple((points[:, 1::-1] / 12).round().astype(int).T)]
    ground = mapped(points, values + np.random.default_rng(seed).normal(0, 3, len(values)))
    return rms(ground.at(12.0 * np.argwhere(np.ones_like(dbm))[:, ::-1])[0][:, 0] - dbm.ravel())


@pytest.mark.parametrize("error, expected_db", [(crowded_air, 1.53), (one_emitter, -33.18), (timed_flight, 1.45)])
def test_the_error_is_what_it_was_measured_to_be(error, expected_db):
    assert np.mean([error(seed) for seed in SEEDS]) == pytest.approx(expected_db, abs=0.1)
