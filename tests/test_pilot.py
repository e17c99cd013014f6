import logging
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import BANDS, SHAPE, air, error_db, readings, rms, scene, truth

import specarto_jax as sj
from specarto_jax.pilot import onboard
from specarto_jax.survey import Environment, Surveyor, run_episode

pytestmark = pytest.mark.slow

TRUTH = truth()


def pilot(**options):
    return sj.Pilot(**{"shape": SHAPE, "bands": BANDS, "horizon": 45, "energy_j": 1800.0, "method": "odu-td"} | options)


def fly(flying, slots=99, tensor=TRUTH):
    orders = []
    while len(orders) < slots and (order := flying.ask()) is not None:
        orders.append((order.cell, order.bands.tolist()))
        flying.tell(tensor[order.cell][order.bands])
    return orders


def test_the_default_pilot_maps_well_and_nothing_recompiles(caplog):
    flying = pilot(method=None)
    fly(flying, 4)
    flying.map()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        fly(flying)
        result = flying.map()
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
        assert caplog.records
    assert error_db(result.mean, TRUTH) < -27 and 1790 < flying.energy_j <= 1800 and flying.ask() is None


def test_a_map_that_waits_is_refitted_seldom_but_any_that_is_asked_for_has_every_reading(monkeypatch):
    refits, refresh = [], onboard.refresh
    monkeypatch.setattr(onboard, "refresh", lambda *system: refits.append(int(system[1].slot)) or refresh(*system))
    flying = pilot(method=None)
    fly(flying, 33)
    assert refits == [3, 6, 9, 12, 15, 21, 27]
    from_scratch = pilot(method=None, planner="greedy", readings=flying.readings).map()
    assert (
        error_db(flying.map().mean, from_scratch.mean)
        < error_db(flying.map(on_board=True).mean, from_scratch.mean) - 10
    )


def test_among_carriers_it_listens_where_they_are_and_no_map_on_the_way_is_wild():
    crowded = np.array(air(2, carriers=8).dbm)
    crowded[..., 3:6] = -100
    flying, rng = pilot(method=None, scale="db", widths=(2, 3)), np.random.default_rng(0)
    while (order := flying.ask()) is not None:
        flying.tell(crowded[order.cell][order.bands] + rng.normal(size=len(order.bands)))
        if flying.slots >= 10 and flying.slots % 3 == 0:
            assert rms(flying.map().mean - crowded) < 10 ** (3 / 20) * crowded.std()
    counts = np.isfinite(flying.readings[1]).sum(0)
    assert 0 < counts[4] < np.delete(counts, [3, 4, 5]).min() / 2
    # Hovers use up the slots that the battery alone would leave.
    assert (
        flying.slots == 45 and 1740 < flying.energy_j <= 1800 and rms(flying.map().mean - crowded) < 0.4 * crowded.std()
    )


def test_named_transmitters_are_saved_with_the_survey(tmp_path):
    flying = pilot(method=None, transmitters=[(8, 10)])
    fly(flying, 21)
    flying.save(tmp_path / "survey.npz")
    for each in (flying, sj.Pilot.load(tmp_path / "survey.npz")):
        assert [(emitter.position, emitter.radius) for emitter in each.map().emitters] == [((8, 10), 0)]


def test_the_pilot_flies_what_the_simulator_flies():
    flying = pilot(planner="greedy")
    env = Environment(Surveyor(sj.get_method("odu-td"), flying.config), noise=0.0)
    state, trace = run_episode(env, sj.get_planner("greedy"), jax.random.key(0), scene(), np.array([2, 2]))
    assert [list(cell) for cell, _ in fly(flying)] == trace.cell[trace.flown].tolist()
    np.testing.assert_allclose(flying.map().mean, env.surveyor.estimate(state.survey).dense(), atol=1e-3)


def test_a_refused_tell_changes_nothing():
    careful, careless = pilot(), pilot()
    with pytest.raises(ValueError, match="out of turn"):
        careless.tell(np.ones(8))
    with pytest.raises(ValueError, match="no readings"):
        careless.map()
    assert fly(careful, 5) == fly(careless, 5)
    with pytest.raises(ValueError, match="out of turn"):
        careless.tell(np.ones(8))
    width = len(careless.ask().bands)
    for values, cause in (
        (np.ones(3), "needs 8 values"),
        ([np.inf] * width, "infinite"),
        ([-80.0] * width, "decibels"),
        (["a"] * width, "numbers"),
    ):
        with pytest.raises(ValueError, match=cause):
            careless.tell(values)
    careless.map()
    assert fly(careful) == fly(careless)
    np.testing.assert_array_equal(careful.map().mean, careless.map().mean)
    with pytest.raises(ValueError, match="out of turn"):
        careless.tell(np.ones(8))


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"start": (32, 0)}, "off the"),
        ({"no_fly": np.ones(SHAPE)}, "no-fly cell"),
        ({"no_fly": np.ones((2, 2))}, "no_fly has shape"),
        ({"bands": 0}, "bands must be"),
        ({"widths": (9,)}, "widths must be"),
        ({"energy_j": np.nan}, "energy_j"),
        ({"planner": "magic"}, "no planner"),
        ({"readings": ([[0, 0]], [[1.0]])}, "have 1 bands"),
    ],
)
def test_bad_settings_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        pilot(**options)


def test_a_first_reading_far_below_the_rest_does_no_harm():
    flying = pilot()
    flying.tell(1e-30 * np.ones(len(flying.ask().bands)))
    fly(flying, tensor=TRUTH * 1e-9)
    assert error_db(flying.map().mean[8:, 8:] * 1e9, TRUTH[8:, 8:]) < -15


@pytest.mark.parametrize("shape, planner", [((3, 3), "route"), ((1, 30), "ppo")])
def test_any_grid_and_one_band_in_decibels(shape, planner):
    tensor = -60.0 - 3 * np.indices(shape)[1][..., None]
    flying = pilot(shape=shape, bands=1, start=(0, 0), scale="db", planner=planner, method="kriging", horizon=20)
    cells = np.array([cell for cell, _ in fly(flying, tensor=tensor)])
    assert len(cells) == 20 and np.abs(flying.map().mean - tensor)[tuple(cells.T)].max() < 1.5


def test_return_home_ends_at_home_around_obstacles():
    wall = np.zeros(SHAPE, bool)
    wall[:22, 16] = True
    flying = pilot(no_fly=wall, return_home=True, start=(6, 10))
    cells = [cell for cell, _ in fly(flying)]
    assert cells[-1] == (6, 10) and len(set(cells)) > 25 and flying.energy_j <= 1800


def test_a_saved_survey_goes_on_as_if_nothing_had_happened(tmp_path):
    first = pilot(seed=3)
    fly(first, 10)
    order = first.ask()
    first.save(tmp_path / "survey.npz")
    second = sj.Pilot.load(tmp_path / "survey.npz")
    for each in (first, second):
        each.tell(TRUTH[order.cell][order.bands])
    assert fly(first) == fly(second)
    np.testing.assert_array_equal(first.map().mean, second.map().mean)


def test_a_survey_in_format_version_1_opens():
    loaded = sj.Pilot.load(Path(__file__).parent / "stored" / "survey-v1.npz")
    cells, values = loaded.readings
    assert loaded.slots == 10 and loaded.energy_j == pytest.approx(530) and loaded.ask() is not None
    np.testing.assert_allclose(values, TRUTH[tuple(cells.astype(int).T)])


def test_with_earlier_readings_it_flies_where_there_are_none():
    cells, values = readings(TRUTH, 200)
    west = cells[:, 1] < 20
    flying = pilot(readings=(cells[west], values[west]), start=(14, 18))
    assert error_db(flying.map().mean[:, :20], TRUTH[:, :20]) < -25
    planned, share = flying.plan()
    assert share[:, 30:].mean() < 0.7 < share[:, :10].mean()
    for path in ([order.cell for order in planned], [cell for cell, _ in fly(flying)]):
        assert np.mean([col > 20 for _, col in path]) > 0.7
    fresh = flying.with_new_battery()
    assert fresh.energy_j == 0 and len(fresh.readings[0]) == west.sum() + flying.slots


def test_a_pilot_under_way_ends_at_home_and_is_saved_with_the_places_of_its_readings(tmp_path):
    flying = pilot(start=(22, 30), home=(2, 2), spent_j=900.0, return_home=True)
    assert 900 <= flying.energy_j < 960
    for _ in range(4):
        order = flying.ask()
        flying.tell(TRUTH[order.cell][order.bands], at=np.subtract(order.cell, 0.25))
    with pytest.raises(ValueError, match="off the"):
        flying.tell(TRUTH[0, 0][flying.ask().bands], at=(-9, 0))
    flying.save(tmp_path / "survey.npz")
    loaded = sj.Pilot.load(tmp_path / "survey.npz")
    np.testing.assert_array_equal(loaded.readings[0] % 1, np.full((4, 2), 0.75))
    np.testing.assert_allclose(loaded.map().mean, flying.map().mean)
    orders = fly(flying)
    assert orders == fly(loaded) and orders[-1][0] == (2, 2) and flying.energy_j <= 1800
    assert flying.with_new_battery().energy_j == 0
