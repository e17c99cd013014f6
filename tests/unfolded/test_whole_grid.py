import jax
import numpy as np
import pytest
from helpers import BANDS, SHAPE, SPECTRA, error_db, fitted, measurements, readings, truth, update

import specarto_jax as sj
from specarto_jax.storage import archives
from specarto_jax.unfolded import UnfoldedTD, WholeGridTD, caution

FLIGHT = np.array([(2, 2 * step) for step in range(6)])


def first_readings(tensor, noise=0.0):
    values = np.full((100, BANDS), np.nan)
    values[:6] = tensor[tuple(FLIGHT.T)] + noise * np.random.default_rng(0).normal(size=(6, BANDS))
    return measurements(np.resize(FLIGHT, (100, 2)), values)


def belief(measured, spectrum, field, axes, built_share):
    return caution.belief(measured, caution.read_ground(measured, spectrum, axes, 1.0), field, built_share)


def mapped(measured, **settings):
    method = sj.get_method("odu-td").replace(**settings)
    return method.factors(fitted(method, measured)).dense()


@pytest.mark.slow
def test_a_map_beats_none_though_all_ground_beyond_twelve_cells_of_the_track_is_dark():
    rows, cols = np.indices(SHAPE)
    tensor = truth() * ((rows < 14) & (cols < 22))[..., None]
    assert (
        error_db(mapped(first_readings(tensor), cautious=False), tensor)
        > 0
        > error_db(mapped(first_readings(tensor)), tensor)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("tied", "least", "most"), [(False, 0.0, 0.3), (True, 0.8, 1.0)])
def test_ground_read_only_in_weak_bands_is_believed_once_they_are_tied_to_the_strong(tied, least, most):
    cells = np.array([(row, col) for row in (4, 28) for col in range(0, 40, 4)])
    values = SPECTRA[0] + np.random.default_rng(0).normal(0, 0.003, (20, BANDS))
    values[:10, 4:], values[10:, : 3 if tied else 4] = np.nan, np.nan
    values[0, 4] = values[10, 4] if tied else -0.003
    rows, field = (np.array([4.0, 28.0]), np.arange(0.0, 40, 4)), np.array([[0.1], [1.0]]).repeat(10, 1)
    kept = belief(measurements(cells, values), SPECTRA[0], field, rows, 0.0)
    assert kept[0].min() > 0.8 and least < kept[1, 5] <= most


def test_buildings_earn_unread_ground_some_belief_but_never_all():
    track = first_readings(np.broadcast_to(SPECTRA[0], (*SHAPE, BANDS)))
    axes, field = (np.arange(0.0, 100, 4),) * 2, np.ones((25, 25))
    open_ground, towers, streets, solid = (
        belief(track, SPECTRA[0], field, axes, built)[-1, -1] for built in (0.0, 0.1, 0.4, 0.9)
    )
    assert open_ground == towers < 0.3 < 0.4 < streets == solid < 0.7


@pytest.mark.parametrize("count, kept", [(40, 0.01), (80, 1), (160, 1)])
def test_a_field_far_above_the_strongest_reading_is_dimmed_only_while_readings_are_few(count, kept):
    measured, fields = measurements(np.zeros((count, 2)), np.ones((count, BANDS))), np.stack([np.eye(3), np.eye(3)])
    spectra = np.array([[3.0], [35.0]]) * np.eye(2, BANDS)
    np.testing.assert_allclose(
        caution.within_reason(measured, sj.Factors(fields, spectra)), [np.eye(3), kept * np.eye(3)], rtol=1e-5
    )


@pytest.mark.slow
def test_a_first_pass_along_a_shadows_edge_draws_no_band_far_above_its_readings():
    columns, firsts = (81, 85, 89, 93, 89, 85, 81, 77, 73), (0, 6, 11, 16, 22, 0, 6, 11, 16)
    hundredths = [
        (-1, 3, 3, 2, 19, 67, 109, 93),
        (-2, 2, -1, 0, 0, 0, 0, 0),
        (-1, 1, -2, 1, -1, 1, 3, 0),
        (0, 0, 1, -4, 6, 7, -4, -2),
        (5, -1, -2, -1, 1, 0, 0, 1),
        (1, -1, 1, -1, 2, -1, 3, -1),
        (106, 90, 37, 3, 4, 7, 4, 2),
        (9, 3, 2, 5, 12, 11, 1, 31),
        (10, 3, 31, 136, 267, 258, 203, 169),
    ]
    values = np.full((9, 30), np.nan)
    np.put_along_axis(values, np.add.outer(firsts, range(8)), np.divide(hundredths, 100), 1)
    measured, method = measurements(np.c_[[88] * 9, columns], values), sj.get_method("odu-td")
    state = fitted(method, measured.first(6), (100, 100))
    assert method.factors(update(method, state, measured)).dense().max() < 6  # the true peak is 3.5


def test_noise_alone_makes_no_map_and_a_faint_signal_does():
    assert np.abs(mapped(first_readings(0 * truth(), noise=0.01))).max() < 1e-7
    assert mapped(first_readings(0.03 * truth(), noise=0.01))[2, 6].sum() > 0.5 * 0.03 * truth()[2, 6].sum()


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_caution_leaves_a_well_read_map_alone_in_any_unit(unit):
    cells, values = readings(truth())
    careful, rash = mapped(measurements(cells, unit * values)), mapped(measurements(cells, values), cautious=False)
    np.testing.assert_allclose(careful / unit, rash, rtol=1e-3, atol=1e-4)
    assert error_db(rash, truth()) < -27


def test_weighing_the_readings_only_while_in_doubt_changes_no_map():
    method, (cells, values) = sj.get_method("odu-td"), readings(truth())
    measured = measurements(cells, values)
    state, skipped = fitted(method, measured.first(1)), []
    for count in range(2, len(cells), 3):
        forgetful = update(method, state._replace(read=0 * state.read), measured.first(count))
        before, state = state, update(method, state, measured.first(count))
        skipped.append(np.array_equal(state.read, before.read))
        np.testing.assert_allclose(state.fields, forgetful.fields, rtol=1e-3, atol=1e-5)
    assert not skipped[0] and skipped[-1]


def test_saved_weights_name_their_design(tmp_path):
    method = WholeGridTD(channels=4, corrects=False).initialised(jax.random.key(0), 1)
    method.save(tmp_path / "own.npz")
    loaded = UnfoldedTD.load(tmp_path / "own.npz")
    assert (loaded.design, loaded.channels, loaded.corrects) == ("whole-grid", 4, False)


def test_weights_of_the_earlier_whole_grid_networks_are_refused_by_name(tmp_path):
    archives.save(path := tmp_path / "own.npz", "odu-td weights", {}, version=2, design="whole-grid", architecture={})
    with pytest.raises(ValueError, match="format version 2, which no longer run"):
        WholeGridTD.load(path)


def test_a_band_first_read_in_a_later_update_gets_its_power_however_wrong_the_map_was():
    cells, values = readings(truth())
    method, early = sj.get_method("odu-td"), np.where(np.arange(BANDS) < 2, np.nan, values)
    state = fitted(method, measurements(cells, early * 0.1 ** np.arange(BANDS)))
    found = method.factors(update(method, state, measurements(cells, values))).dense()
    np.testing.assert_allclose(found, mapped(measurements(cells, values)), rtol=1e-3, atol=1e-4)
    assert error_db(found, truth()) < -27


@pytest.mark.slow
def test_two_emitters_are_mapped_better_as_two():
    measured = measurements(*readings(truth(2)))
    one, two = (error_db(mapped(measured, emitters=count), truth(2)) for count in (1, 2))
    assert two < one - 5


@pytest.mark.slow
def test_thousands_of_readings_at_one_place_leave_the_belief_finite():
    values = SPECTRA[0] + np.random.default_rng(0).normal(0, 0.003, (4096, BANDS))
    axes = (np.arange(0.0, 40, 4),) * 2
    kept = belief(measurements(np.zeros((4096, 2)), values), SPECTRA[0], np.ones((10, 10)), axes, 0.0)
    assert kept[0, 0] > 0.99 and 0 < kept[-1, -1] < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("level", [2.0, 0.0])
def test_a_single_band_with_no_negative_reading_is_mapped(level):
    cells = np.random.default_rng(0).integers(0, 32, (100, 2))
    result = sj.reconstruct(cells, np.full((100, 1), level), shape=(32, 32), method="odu-td")
    np.testing.assert_allclose(result.mean, level, atol=0.2)
