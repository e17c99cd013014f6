"""Signals that switch or hop, gains that change, and the choice of kriging where the default fails."""

import numpy as np
import pytest
from helpers import AWKWARD, offline_page, rms
from hunts import COUNT, FLOOR_DB, fading, free_space, lanes, mapped, miss_m, over_floor

import specarto_jax as sj
from specarto_jax.ground.field_model import FieldModel
from specarto_jax.report.page import write_report

LANES = lanes()
LEVELS = free_space(LANES)
ROWS = np.arange(COUNT)
RNG = np.random.default_rng(0)
SWITCHES = {"packets": RNG.random(COUNT) < 0.2, "bursts": ROWS % 110 < 22, "switched off": ROWS < 700}


def heard(levels, on=True):
    return np.where(on, over_floor(levels), FLOOR_DB) + np.random.default_rng(1).normal(size=np.shape(levels))


def error_db(ground, truth=LEVELS, band=0):
    return rms(ground.at(LANES[:, :2])[0][:, band] - truth)


@pytest.mark.parametrize("name", SWITCHES)
def test_a_switching_signal_is_mapped_at_its_level_while_on(name):
    ground = mapped(LANES, heard(LEVELS, SWITCHES[name]))
    (found,) = ground.emitters()
    assert error_db(ground) < 1 and miss_m(found) < 10 and ground.switching == ((0,),)
    assert found["occupancy"] == pytest.approx(SWITCHES[name].mean(), abs=0.01)
    assert f"on {SWITCHES[name].mean():.0%} of the time" in ground.readings.notes[-1] and not ground.readings.skipped


def test_a_hopper_is_one_emitter_and_another_switching_signal_stays_apart(tmp_path):
    other = free_space(LANES, (280, 30, 5))
    on = np.column_stack([RNG.integers(5, size=(COUNT, 1)) == np.arange(5), SWITCHES["packets"]])
    ground = mapped(LANES, heard(np.column_stack([*[LEVELS] * 5, other]), on))
    hopper, packets = sorted(ground.emitters(), key=miss_m)
    assert (len(hopper["bands"]), hopper["occupancy"], len(packets["bands"])) == (5, 1, 1)
    assert error_db(ground, band=3) < 1 and error_db(ground, other, 5) < 1
    write_report(ground, ["log.csv"], tmp_path / "report.html")
    with offline_page(390, 800) as page:
        page.goto((tmp_path / "report.html").as_uri())
        assert page.is_visible("#timeline") and page.evaluate("document.getElementById('timeline').naturalWidth") > 500
        assert f"{SWITCHES['packets'].mean() * 100:.0f} %" in page.inner_text("#emitters")


@pytest.mark.parametrize(
    "truth",
    [
        over_floor(2.5 * (LEVELS + 50) - 70),
        np.where(LANES[:, 0] > 200, FLOOR_DB, LEVELS),
        np.where(np.hypot(*(LANES[:, :2] - 90).T) < 80, FLOOR_DB, LEVELS),
    ],
    ids=["fading into the floor", "behind a wall", "under a roof"],
)
def test_a_steady_signal_that_falls_to_the_floor_in_some_places_is_mapped_as_weak_there(truth):
    ground = mapped(LANES, truth + RNG.normal(size=COUNT), cell_m=3)
    at_floor = truth < FLOOR_DB + 2
    assert not ground.switching and np.median(ground.at(LANES[at_floor, :2])[0]) < FLOOR_DB + 3


def test_deep_fades_are_not_taken_for_switching():
    assert not mapped(LANES, LEVELS - 25 * np.maximum(fading(COUNT, RNG), 0)).switching


def test_a_transmitter_that_goes_off_is_found_from_the_readings_before():
    ground = sj.map_readings(sj.read(AWKWARD / "switched-off.csv.gz"), validate=False)
    (found,) = ground.emitters()
    assert miss_m(found, ground.grid.projection.to_metres(np.array([[8.0013, 46.50162]]))[0]) < found["radius_m"] < 100
    assert found["occupancy"] == pytest.approx(221 / 600, abs=0.01)


@pytest.mark.parametrize("offset", [0, -7])
@pytest.mark.parametrize("evidence", ["the floor", "the same places"])
def test_the_map_is_stated_at_the_first_outings_gain(evidence, offset):
    if evidence == "the floor":  # two files, each of half the area
        later = ROWS >= COUNT // 2
        values = heard(np.column_stack([LEVELS, LEVELS - 99])) + offset * later[:, None]
        ground = mapped(LANES, values, logs=later.astype(int))
    else:  # two days in one file
        later = ROWS % 2
        ground = mapped(LANES, heard(LEVELS) + offset * later, times=ROWS / 2 + 86_400 * later)
    assert error_db(ground) < 0.6 and len(ground.emitters()) == 1
    stated = [float(note.split("by ")[1].split()[0]) for note in ground.readings.notes if "gain differs" in note]
    assert stated == pytest.approx([offset] if offset else [], abs=0.3)


@pytest.mark.parametrize("bands, noise_db", [(1, 2.0), (3, 0.3)])
def test_a_distant_transmitter_heard_in_two_areas_is_no_change_of_gain(bands, noise_db):
    later = ROWS >= COUNT // 2
    values = -60 - 0.04 * LANES[:, 1:2] + RNG.normal(0, noise_db, (COUNT, bands))
    ground = mapped(LANES, values, logs=later.astype(int))
    np.testing.assert_array_equal(ground.readings.values, values)


@pytest.mark.slow
def test_kriging_is_delivered_and_named_if_the_default_predicts_clearly_worse(monkeypatch):
    assert mapped(LANES[::4], heard(LEVELS)[::4], validate=True).method == "adaptive-td"
    predict = FieldModel.predict
    monkeypatch.setattr(FieldModel, "predict", lambda *arguments: predict(*arguments) + 5)
    ground = mapped(LANES[::4], heard(LEVELS)[::4], validate=True)
    assert ground.summary()["method"] == "kriging" and "This map is kriged" in ground.readings.notes[0]
    assert mapped(LANES[::4], heard(LEVELS)[::4], validate=True, method="adaptive-td").method == "adaptive-td"


def test_a_flight_that_follows_a_ridge_is_one_level(tmp_path):
    east, north, _ = LANES.T * 3
    height = 650 + 70 * np.exp(-(((east - 450) / 100) ** 2))
    np.savetxt(
        tmp_path / "log.csv", np.c_[east, north, height, LEVELS], delimiter=",", header="x,y,alt,rssi", comments=""
    )
    assert sj.read(tmp_path / "log.csv").heights is None
