"""The propagation model, on flights over fields whose formulas are known."""

import os
import subprocess
import sys

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import AWKWARD, ROOT, rms
from hunts import COUNT, MAST, dipole, fading, free_space, lanes, mapped, miss_m, over_floor
from shapely import Point
from sites import in_metres

import specarto_jax as sj
from specarto_jax.adaptive.propagation.bins import FADING_LENGTHS, BandReadings, bin_readings
from specarto_jax.adaptive.propagation.emitters import Geometry, find_emitters
from specarto_jax.adaptive.propagation.position import PositionPrior

LANES = lanes()
NOISE = np.random.default_rng(0).normal(size=COUNT)


def binned(points, levels, track=None):
    return bin_readings(BandReadings(points, levels, track), (256,), 12.0, 8.0)


def test_bins_keep_every_reading_and_never_join_two_heights():
    bins = binned(np.vstack([lanes(30), lanes(45)]), np.repeat([0.0, 10.0], COUNT))
    assert set(np.round(bins.means[bins.used], 3).tolist()) == {0, 10} and 128 < bins.used.sum() <= 256
    assert (1 / bins.noise[bins.used]).sum() == pytest.approx(2 * COUNT, rel=1e-4)


def test_the_bins_fading_is_the_covariance_of_their_means_and_falls_with_each_pass():
    rng = np.random.default_rng(0)
    points = np.tile(lanes(count=300)[:38], (4, 1))
    track = 8.0 * np.arange(len(points))
    bins = binned(points, np.zeros(len(points)), track)
    length = FADING_LENGTHS[-1] * float(bins.extent)

    def means():
        segments = (track / length + rng.random()).astype(int)
        return binned(points, rng.normal(size=segments.max() + 1)[segments]).means

    sampled = np.cov(np.array([means() for _ in range(300)]).T)
    np.testing.assert_allclose(bins.fading[-1], sampled, atol=0.13)
    one_pass = binned(points[:38], np.zeros(38), track[:38])
    assert np.trace(bins.fading[-1]) < 0.35 * np.trace(one_pass.fading[-1])


@pytest.mark.parametrize("mast", [MAST, (40, 260, 1.5), (330, 100, 8)], ids=["inside", "in a corner", "outside"])
def test_a_transmitter_is_found_under_its_null_and_through_drop_outs(mast):
    values = dipole(LANES, mast) + NOISE - 30 * (fading(COUNT, np.random.default_rng(1)) > 0.5)
    (found,) = mapped(LANES, values).emitters()
    strongest = np.hypot(*(LANES[values.argmax()] - mast)[:2])
    assert miss_m(found, mast) < min(15, 0.7 * strongest, found["radius_m"]) and found["radius_m"] < 100


def test_a_sector_antenna_is_placed_at_its_mast_and_not_in_its_beam():
    bearings = np.degrees(np.arctan2(*(LANES - MAST)[:, 1::-1].T))
    values = free_space(LANES) - np.minimum(12 * (bearings / 65) ** 2, 25) + NOISE
    (found,) = mapped(LANES, values).emitters()
    assert miss_m(found) < min(20, found["radius_m"])


@pytest.mark.slow
def test_two_transmitters_in_one_band_are_found_from_two_heights():
    emitters = sj.map_readings(sj.read(AWKWARD / "two-emitters-two-heights.csv.gz"), validate=False).emitters()
    for site in ((46.50054, 8.00078), (46.50216, 8.00313)):
        assert min(in_metres(Point(each["lon"], each["lat"]), site).distance(Point(0, 0)) for each in emitters) < 10
    assert len(emitters) == 2


def test_a_clean_field_shows_one_emitter():
    assert len(mapped(LANES, over_floor(free_space(LANES) - 30) + 0.05 * NOISE).emitters()) == 1


def test_a_named_transmitter_is_taken_only_if_the_readings_fit_it():
    (right,), (wrong,) = (
        mapped(LANES, dipole(LANES) + NOISE, transmitters=[place]).emitters() for place in (MAST[:2], (280, 20))
    )
    assert right["radius_m"] == 0 and miss_m(right) < 0.1
    assert wrong["radius_m"] > 0 and miss_m(wrong) < 5


def test_many_drives_on_one_road_give_its_whole_range():
    table = pd.read_csv(AWKWARD / "many-drives.csv.gz")
    ground = sj.map_readings(sj.read(AWKWARD / "many-drives.csv.gz"), validate=False)
    by_place = table.groupby(table.Longitude.round(3))[["Longitude", "Latitude", "RSRP"]].mean()
    assert rms(ground.at(by_place[["Longitude", "Latitude"]])[0][:, 0] - by_place.RSRP) < 2.5 < by_place.RSRP.std() / 4


def test_a_cell_heard_from_one_parking_place_is_shown_only_there_and_is_unsure_elsewhere():
    ground = sj.map_readings(sj.read(AWKWARD / "opencellid-parked.csv"), validate=False)
    band = [each.name for each in ground.readings.bands].index("cellid 21")
    assert np.isfinite(ground.power[..., band]).sum() * ground.grid.cell_m**2 < 0.5e6
    assert np.median(ground.result.std[..., band]) > 10


def test_a_climb_at_one_place_gives_a_circle_that_holds_the_transmitter_or_none():
    column = np.stack([np.full(200, 110.0), np.full(200, 160.0), np.linspace(10, 120, 200)], 1)
    assert all(miss_m(each) < each["radius_m"] for each in mapped(column, dipole(column) + NOISE[:200]).emitters())


def test_fading_alone_shows_no_transmitter_and_is_mostly_not_drawn():
    grounds = [mapped(LANES, -100 + 5 * fading(COUNT, np.random.default_rng(seed))) for seed in range(6)]
    assert not any(ground.emitters() for ground in grounds)
    assert np.median([ground.at(LANES[:, :2])[0].std() for ground in grounds]) < 1.2


@pytest.mark.slow
def test_a_long_hover_in_a_fade_does_not_dent_the_map():
    points = np.vstack([LANES[:500], np.repeat(LANES[500:501], 600, 0), LANES[500:]])
    dents = []
    for rng in map(np.random.default_rng, range(5)):
        values = dipole(points) + 4 * fading(len(points), rng)
        values[500:1100] = dipole(points[500:501]) - 9 + rng.normal(size=600)
        passing = np.r_[:500, 1100:1800]
        hovered, passed = mapped(points, values), mapped(points[passing], values[passing])
        dents.append(passed.at(points[500:501, :2])[0] - hovered.at(points[500:501, :2])[0])
    assert np.mean(dents) < 9 / 3


@pytest.mark.slow
def test_a_batch_of_bands_gives_what_each_does_alone():
    bands = [binned(LANES, free_space(LANES, mast) + NOISE) for mast in (MAST, (250, 60, 3))]
    geometry = Geometry(PositionPrior(np.array([150.0, 150.0]), 300.0, 1.5, 25.0), 0.0, 1.0, 30.0)

    def places(bins):
        return find_emitters(bins, -200.0, geometry, 5.0).places[0]

    together = jax.jit(jax.vmap(places))(jax.tree.map(lambda *each: np.stack(each), *bands))
    chex.assert_trees_all_close(together, np.stack([jax.jit(places)(each) for each in bands]), atol=1.0)
    np.testing.assert_allclose(together[:, :2], [MAST[:2], (250, 60)], atol=5)


@pytest.mark.slow
def test_it_works_in_double_precision():
    code = "from hunts import *; print(miss_m(mapped(lanes(), dipole(lanes())).emitters()[0]))"
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT / "tests", env=environment, capture_output=True)
    assert done.returncode == 0 and float(done.stdout) < 5, done.stderr


@pytest.mark.slow
def test_detail_finer_than_a_bin_is_drawn_where_the_passes_agree_on_it():
    share = np.arange(30_000) / 300
    points = np.stack([300 * np.abs(share % 2 - 1), 3 * (share // 1 + 0.5), np.full(len(share), 40.0)], 1)
    truth = free_space(points) + 4 * np.sin(points[:, 0] / 3) * np.cos(points[:, 1] / 4)
    ground = mapped(points, truth + np.random.default_rng(0).normal(size=len(truth)), cell_m=2)
    assert rms(ground.at(points[:, :2])[0][:, 0] - truth) < 0.8 and ground.result.noise < 1.5


@pytest.mark.slow
def test_noise_in_many_bands_shows_no_emitter():
    assert not mapped(LANES, np.random.default_rng(0).normal(-100, 1, (COUNT, 200))).emitters()


def test_the_shadows_on_a_road_that_was_driven_once_are_drawn():
    along = np.linspace(0, 1, 900)
    road = np.stack([300 * along, 150 + 40 * np.sin(6 * along), np.full(900, 2.0)], 1)
    for seed in range(4):
        truth = -80 + 8 * fading(900, np.random.default_rng(seed), rows=30)
        mean, std = (each[:, 0] for each in mapped(road, truth + 2 * NOISE[:900], cell_m=3).at(road[:, :2]))
        assert rms(mean - truth) < 3 and np.mean(np.abs(mean - truth) < 1.645 * std) > 0.75
