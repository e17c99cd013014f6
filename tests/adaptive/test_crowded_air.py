import jax
import numpy as np
import pytest
from helpers import BANDS, OPEN, SHAPE, air, coverage, measurements, readings, rms, sweeps
from pykrige.ok import OrdinaryKriging

import specarto_jax as sj
from specarto_jax.numerics.staging import stage_by_stage

FLOOR = np.full((*SHAPE, BANDS), -100.0)


def mapped(cells, values, **options):
    return sj.reconstruct(cells, values, SHAPE, scale="db", **options)


def kriged(cells, values):
    places = cells + np.random.default_rng(0).uniform(0, 0.01, cells.shape)
    axes = [np.arange(float(side)) for side in SHAPE[::-1]]
    bands = [(places[seen].T[::-1], band[seen]) for band in values.T for seen in [~np.isnan(band)]]
    return np.stack([OrdinaryKriging(*at, band, "exponential").execute("grid", *axes)[0] for at, band in bands], -1)


def level(place, power=-45.0, rise=1.5):
    rows, cols = np.indices(SHAPE)
    return power - 13 * np.log10((rows - place[0]) ** 2 + (cols - place[1]) ** 2 + rise**2)


def with_carriers(*carriers):
    milliwatts = 10 ** (FLOOR / 10)
    for bands, field in carriers:
        milliwatts[..., bands] += 10 ** (field[..., None] / 10)
    return 10 * np.log10(milliwatts)


def miss(emitter, place):
    return np.hypot(*np.subtract(emitter.position, place))


@pytest.mark.parametrize("seed", range(5))
def test_empty_air_comes_out_flat_with_no_emitter(seed):
    result = mapped(*sweeps(FLOOR, seed=seed))
    assert not result.emitters and rms(result.mean - FLOOR) < 0.25 and result.noise == pytest.approx(1.5, abs=0.1)


@pytest.mark.slow
def test_thousands_of_empty_bands_show_no_emitter_by_chance():
    assert not [seed for seed in range(400) if mapped(*readings(FLOOR, 100, 3, 1.5, seed)).emitters]


@pytest.mark.parametrize("seed", range(5))
def test_an_uneven_floor_and_bursts_of_noise_are_no_emitters(seed):
    rng = np.random.default_rng(seed)
    cells, values = sweeps(FLOOR + rng.uniform(0, 25, BANDS), seed=seed)
    values[:, :3] += 15 * (rng.random((len(cells), 3)) < 0.2)
    assert not mapped(cells, values).emitters


@pytest.mark.slow
@pytest.mark.parametrize(
    "config, width",
    [
        ({"carriers": 5}, 8),
        ({"carriers": 12}, 8),
        ({"carriers": 5, "outside": 1.0}, 3),
        ({"carriers": 2, "width": 3}, 3),
    ],
)
def test_crowded_air_is_mapped_better_than_by_pykrige_with_honest_bars(config, width):
    ours, theirs, covered = [], [], []
    for seed in range(4):
        tensor = air(seed, **config).dbm
        given = readings(tensor, 120, width, 1.5, seed)
        result = mapped(*given)
        ours.append(result.mean - tensor)
        theirs.append(kriged(*given) - tensor)
        covered.append(coverage(result, tensor))
    assert rms(ours) < rms(theirs) and 0.85 < np.mean(covered) < 0.97


def test_a_narrow_receiver_gives_each_wide_signal_its_own_bands_and_honest_bars():
    right, covered = [], []
    for seed in range(12):
        scene = air(seed, carriers=2, width=3)
        result = mapped(*readings(scene.dbm, 120, 3, 1.5, seed))
        right += [emitter.bands in [(0, 1, 2), (3, 4, 5)] for emitter in result.emitters]
        covered.append([coverage(result, scene.dbm, (..., bands)) for bands in (slice(6), slice(6, None))])
    assert len(right) >= 24 and np.mean(right) > 0.9 and (np.mean(covered, 0) > 0.86).all()


def test_nine_radii_in_ten_hold_the_emitter_of_their_band():
    held = []
    for seed in range(12):
        scene = air(seed, carriers=6, outside=0.2)
        for emitter in mapped(*sweeps(scene.dbm, seed=seed)).emitters:
            (true_places,) = np.nonzero(scene.occupied[:, emitter.bands[0]])
            held.append(len(true_places) and miss(emitter, scene.positions[true_places[0]]) <= emitter.radius)
    assert len(held) > 55 and 0.8 < np.mean(held) < 0.99


def test_bands_share_an_emitter_only_if_they_move_together():
    result = mapped(*sweeps(with_carriers(([1, 2, 6], level((8, 10))), ([3], level((24, 31), -55)))))
    assert [emitter.bands for emitter in result.emitters] == [(1, 2, 6), (3,)]
    wide, narrow = result.emitters
    assert miss(wide, (8, 10)) < 1.5 and miss(narrow, (24, 31)) < 2
    assert rms(narrow.field + narrow.spectrum[3] - level((24, 31), -55)) < 1.5 and narrow.spectrum[2] < -100


def test_two_emitters_on_one_channel_are_both_found():
    places = (6, 8), (25, 32)
    result = mapped(*sweeps(with_carriers(*(([4], level(place)) for place in places)), noise=0.7))
    assert [emitter.bands for emitter in result.emitters] == [(4,), (4,)]
    assert all(min(miss(emitter, place) for emitter in result.emitters) < 2.5 for place in places)


def test_an_emitter_off_the_map_is_put_off_the_map():
    (emitter,) = mapped(*sweeps(with_carriers(([4], level((15, 55), -30))), noise=0.3)).emitters
    assert miss(emitter, (15, 55)) < 3 and 0.5 < emitter.radius < 6


def test_an_emitter_does_not_widen_the_error_bars_of_a_band_that_it_is_not_in():
    result = mapped(*sweeps(with_carriers(([0], level((8, 10))), ([1], level((24, 31), -30)))))
    near = slice(21, 28), slice(28, 35)
    assert result.std[*near, 0].max() < 1.2 * np.median(result.std[..., 0]) and result.std[*near, 2].max() < 0.3


def test_a_named_transmitter_is_used_for_its_own_band_alone():
    tensor = with_carriers(([2], level((16, 20))), ([5], level((3, 4))))
    cells, values = sweeps(tensor, 125)
    far = np.hypot(*(cells - (16, 20)).T) > 11
    blind, told = (mapped(cells[far], values[far], transmitters=known) for known in (None, [(16, 20, 1.5)]))
    named, other = sorted(told.emitters, key=lambda emitter: emitter.bands)
    assert (named.position, named.radius, named.bands) == ((16, 20), 0, (2,)) and 0 < other.radius < 6
    assert rms((told.mean - tensor)[..., 2]) < 0.7 * rms((blind.mean - tensor)[..., 2])


def test_a_band_never_sensed_holds_about_nine_in_ten():
    covered = []
    for seed in range(3):
        tensor = air(seed, carriers=5).dbm
        cells, values = sweeps(tensor, seed=seed)
        for band in range(BANDS):
            covered.append(
                coverage(mapped(cells, np.where(np.arange(BANDS) == band, np.nan, values)), tensor, (..., band))
            )
    assert 0.8 < np.mean(covered) < 0.96


def test_carriers_in_milliwatts_are_mapped_as_in_decibels():
    cells, values = sweeps(air(carriers=2).dbm)
    np.testing.assert_allclose(
        10 * np.log10(sj.reconstruct(cells, 10 ** (values / 10), SHAPE).mean), mapped(cells, values).mean, atol=0.05
    )


def test_many_narrow_carriers_in_grey_levels_get_a_field_each():
    tensor = (air(carriers=7).dbm + 100) / 60
    cells, values = sweeps(tensor, noise=0.02)
    assert rms(sj.reconstruct(cells, values, SHAPE).mean - tensor) < rms(kriged(cells, values) - tensor)


@pytest.mark.slow
def test_traced_as_a_whole_it_gives_what_it_gives_stage_by_stage():
    method = sj.get_method().replace(decibels=True, emitters=1)
    cells, values = sweeps(with_carriers(([1, 2], level((8, 10))), ([5], level((24, 31))))[:16, :16, 1::2], 40)
    site, measured = sj.Site(OPEN.valid[:16, :16]), measurements(cells, values + 120)
    whole = jax.jit(lambda method, state: method.update(state, measured))(method, method.init(site, 4))
    with stage_by_stage():
        staged = method.update(method.init(site, 4), measured)
    for part in (method.factors, method.variance):
        np.testing.assert_allclose(part(whole).dense(), part(staged).dense(), atol=0.02, rtol=0.02)


@pytest.mark.parametrize("decibels", [False, True])
def test_an_update_keeps_the_shapes_of_its_state(decibels):
    method = sj.get_method().replace(decibels=decibels)
    state = method.init(OPEN, BANDS)
    after = jax.eval_shape(method.update, state, sj.Measurements.empty(40, BANDS))
    assert jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), after) == jax.tree.map(
        lambda x: (x.shape, x.dtype), state
    )
