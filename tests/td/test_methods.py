import numpy as np
import pytest
from helpers import SHAPE, SOURCES, SPECTRA, error_db, field, fitted, measurements, readings, truth, update

import specarto_jax as sj
from specarto_jax.td import OfflineTD, OnlineTD
from specarto_jax.unfolded import UnfoldedTD


@pytest.mark.parametrize("name", ["online-td", "odu-td"])
def test_unaffected_cells_keep_their_coefficients_exactly_with_or_without_a_window(name):
    method = (UnfoldedTD.load() if name == "odu-td" else sj.get_method(name)).replace(radius=6.0)
    cells, values = readings(truth())
    cells[-2:] = (20, 30), (22, 33)
    measured = measurements(cells, values)
    before = fitted(method, measured.first(98))
    after, windowed = (update(m, before, measured.first(100, 98)) for m in (method, method.for_flight(3, 1.0)))
    near = (np.abs(np.indices(SHAPE).transpose(1, 2, 0)[:, :, None] - cells[-2:]).max(-1) < 6).any(-1)
    for state in (after, windowed):
        assert ((state.coefficients != before.coefficients).any((0, 1)) == near).all()
    assert error_db(windowed.fields, np.asarray(after.fields)) < (-80 if name == "online-td" else -35)


def test_two_emitters_with_different_spectra_are_separated():
    tensor = truth(2)
    measured = measurements(*readings(tensor, 300, width=6))
    one, two = (OfflineTD(emitters=r, radius=9.0, closed_form=True, threshold=0.05) for r in (1, 2))
    found = two.factors(fitted(two, measured))
    assert error_db(found.dense(), tensor) < min(error_db(one.factors(fitted(one, measured)).dense(), tensor) - 10, -27)
    for index, (source, spectrum) in enumerate(zip(SOURCES, SPECTRA)):
        assert np.corrcoef(found.spectra[index], spectrum)[0, 1] > 0.97
        assert np.corrcoef(found.fields[index].ravel(), field(source).ravel())[0, 1] > 0.9


def test_closed_form_gives_the_iterated_map_and_offline_forgets_its_start():
    measured = measurements(*readings(truth()))
    iterated = fitted(OnlineTD(), measured)
    np.testing.assert_allclose(fitted(OnlineTD(closed_form=True), measured).fields, iterated.fields, atol=1e-4)
    np.testing.assert_allclose(iterated.spectra.sum(), 8, 1e-5)
    offline = OfflineTD(closed_form=True)
    np.testing.assert_array_equal(update(offline, iterated, measured).fields, fitted(offline, measured).fields)
