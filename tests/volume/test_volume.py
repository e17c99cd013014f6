import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from specarto_jax.volume import process
from specarto_jax.volume.band import Masts, fades, fit_band
from specarto_jax.volume.locating import STRETCHES, locate
from specarto_jax.volume.stretches import Trace, progress_of, stretches_of

MASTS, MAST = Masts(np.array([1.5, 8.0, 20.0]), np.zeros((0, 3))), np.array([130.0, 170.0, 8.0])


def lanes(height=40.0, count=2400):
    share = np.arange(count) * 8 / count
    return np.stack([300 * np.abs(share % 2 - 1), 300 * (share // 1 + 0.5) / 8, np.full(count, height)], 1)


def dipole(points, mast=MAST):
    squared = ((points - mast) ** 2).sum(1)
    return -20 - 10 * np.log10(squared) + 10 * np.log10(((points - mast)[:, :2] ** 2).sum(1) / squared + 0.01)


def fading(count, rng, rows=15):
    keep = np.exp(-1 / rows)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=count))


def timed(points, values):
    return Trace(points, values, progress_of(points, np.arange(len(points)) / 5, np.zeros(len(points), int)))


def test_the_prediction_is_that_of_a_dense_solve_in_which_fading_is_noise():
    rng, points = np.random.default_rng(0), np.vstack([lanes(30, 400), lanes(60, 400)])
    stretches = stretches_of(timed(points, dipole(points) + 3 * fading(800, rng, 3)), 90)
    fitted, queries = process.fit_process(stretches, None), rng.uniform(0, 100, (7, 3))
    (field, wide, tall), (gain, apart), (fade, lasting) = fitted.settings

    def covariance(a, b):
        scale = np.array([wide, wide, tall])
        levels = gain * np.exp(-cdist(a[:, 2:], b[:, 2:]) / apart) + fitted.level_variance
        return field * np.exp(-cdist(a / scale, b / scale)) + levels

    gram = covariance(stretches.points, stretches.points)
    gram += fade * np.exp(-np.abs(stretches.progress[:, None] - stretches.progress) / lasting)
    nugget = fitted.root @ fitted.root.T - gram
    np.testing.assert_allclose(nugget, np.diag(np.diag(nugget)), atol=1e-8)
    cross = covariance(queries, stretches.points)
    weights = np.linalg.solve(gram + nugget, cross.T).T
    expected = (
        fitted.level + weights @ (stretches.means - fitted.level),
        np.diag(covariance(queries, queries) - weights @ cross.T),
    )
    np.testing.assert_allclose(fitted.predict(queries), expected, rtol=1e-6)


def test_the_covariance_has_the_slopes_that_it_states():
    rng, terms = np.random.default_rng(0), (process.FIELD, process.FADING)
    squares = {name: cdist(x := rng.normal(size=(5, 2)), x) ** 2 for name in ("ground", "height", "progress")}
    logs, noise = rng.normal(size=6), rng.random(5)
    numeric = approx_fprime(logs, lambda logs: process._covariance(logs, terms, squares, noise)[0].ravel())
    np.testing.assert_allclose(
        np.reshape(process._covariance(logs, terms, squares, noise)[1], (6, -1)).T, numeric, atol=1e-5
    )


def test_stretches_keep_every_reading_and_never_join_two_logs():
    points, logs = np.vstack([lanes(), lanes()]), np.repeat([1, 0], 2400)
    found = stretches_of(Trace(points, 10.0 * logs, progress_of(points, np.tile(np.arange(2400.0), 2), logs)), 150)
    assert found.counts.sum() == 4800 and 100 < len(found.counts) <= 150 and set(found.means) == {0, 10}


@pytest.mark.parametrize("mast", [MAST, (40, 260, 1.5), (330, 100, 8)], ids=["inside", "in a corner", "outside"])
def test_a_transmitter_is_found_under_its_null_and_through_drop_outs(mast):
    rng, points = np.random.default_rng(1), lanes()
    values = dipole(points, mast) + rng.normal(size=2400) - 30 * (fading(2400, rng) > 0.5)
    fix = locate(stretches_of(timed(points, values), STRETCHES), *MASTS)
    miss, strongest = (np.hypot(*(place - mast)[:2]) for place in (fix.place, points[values.argmax()]))
    assert miss < min(15, strongest / 2) and miss < fix.radius_m < 50 and fix.null > 0.5


def test_a_named_transmitter_is_taken_only_if_the_readings_fit_it():
    stretches = stretches_of(timed(lanes(), dipole(lanes()) + np.random.default_rng(0).normal(size=2400)), STRETCHES)
    right, wrong = (locate(stretches, MASTS.heights, np.array([[*place, np.nan]])) for place in (MAST[:2], (280, 20)))
    assert right.radius_m == 0 and right.place[:2] == pytest.approx(MAST[:2])
    assert wrong.radius_m > 0 and np.hypot(*(wrong.place - MAST)[:2]) < 5


def test_too_little_to_go_on_gives_wide_bars_and_a_wide_circle():
    column = np.stack([np.full(200, 110.0), np.full(200, 160.0), np.linspace(10, 120, 200)], 1)
    fix = fit_band(timed(column, dipole(column) + np.random.default_rng(0).normal(size=200)), MASTS, 300).fix
    assert fix is None or np.hypot(*(fix.place - MAST)[:2]) < fix.radius_m
    pair = fit_band(Trace(lanes()[[0, 30]], np.array([-70.0, -70.2]), None), MASTS, 300)
    assert pair.fix is None and pair.process.predict(lanes()[-1:])[1] > 5**2


def test_fading_alone_shows_no_transmitter_and_is_not_drawn():
    for seed in range(6):
        fit = fit_band(timed(lanes(), -100 + 5 * fading(2400, np.random.default_rng(seed))), MASTS, 300)
        assert fit.fix is None and fit.process.predict(lanes())[0].std() < 2


def test_fading_is_told_from_noise_and_from_a_street_along_a_pass():
    rng, points = np.random.default_rng(0), lanes()
    street = 25 * (np.abs(points[:, 1] - 170 - points[:, 0] / 20) < 15) + rng.normal(size=2400)
    kinds = 6 * fading(2400, rng, 5), 5 * rng.normal(size=2400), street
    assert [fades(timed(points, dipole(points) + each), MASTS) for each in kinds] == [True, False, False]


def test_a_long_hover_in_a_fade_does_not_dent_the_map():
    rng, points = (
        np.random.default_rng(0),
        np.vstack([lanes()[:1000], np.repeat(lanes()[1000:1001], 600, 0), lanes()[1000:]]),
    )
    values = dipole(points) + 4 * fading(3000, rng)
    values[1000:1600] = dipole(points[1000:1001]) - 9 + rng.normal(size=600)
    passing = np.r_[:1000, 1600:3000]
    fits = (fit_band(timed(points[rows], values[rows]), MASTS, 300) for rows in (slice(None), passing))
    hovered, passed = (fit.process.predict(points[1000:1001])[0] for fit in fits)
    assert abs(hovered - passed) < 9 / 3
