import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BANDS, SHAPE, SPECTRA, scene
from PIL import Image

from specarto_jax import scenes
from specarto_jax.scenes import rays
from specarto_jax.scenes.datasets import BUILT_IN_TILES
from specarto_jax.types import Factors, nmse


def test_spectrum_is_a_normalised_squared_sinc():
    expected = 2 * np.sinc((np.arange(30) - 4) / 3) ** 2 + np.sinc((np.arange(30) - 20) / 5) ** 2
    found = scenes.sinc_spectrum(jnp.array([4.0, 20]), jnp.array([3.0, 5]), jnp.array([2.0, 1]), 30)
    np.testing.assert_allclose(found, 30 * expected / expected.sum(), atol=1e-5)


@pytest.mark.parametrize("centre, expected", [(0, [0, 1, 2, 3]), (4, [2, 3, 4, 5]), (7, [4, 5, 6, 7])])
def test_window_slides_inside_the_spectrum(centre, expected):
    assert np.flatnonzero(scenes.band_window(jnp.array(centre), 4, 8)).tolist() == expected


def test_readings_scatter_by_fading_plus_noise_and_buildings_give_none():
    valid = np.ones(SHAPE, bool)
    valid[0, 0] = False
    cells, window = jnp.full((4000, 2), 5).at[0].set(0), jnp.ones((4000, BANDS), bool).at[:, 7].set(False)
    read = scenes.sense(jax.random.key(0), scene(valid), cells, window, fading=0.1, noise=0.05)
    assert not read.sensed[0].any() and not read.values[:, 7].any()
    np.testing.assert_allclose(read.values[1:, :7].std(0), np.hypot(0.1 * SPECTRA[0, :7], 0.05), rtol=0.05)
    np.testing.assert_allclose(read.values[1:, :7].mean(0), scene().truth.dense()[5, 5, :7], atol=0.02)


def test_nmse_from_factors_is_the_dense_one():
    rng = np.random.default_rng(0)
    first, second = (Factors(rng.random((r, 5, 6), "f"), rng.random((r, 4), "f")) for r in (2, 3))
    valid, a, b = rng.random((5, 6)) > 0.3, np.einsum("rij,rk", *first), np.einsum("rij,rk", *second)
    np.testing.assert_allclose(nmse(first, second, valid), ((a - b)[valid] ** 2).sum() / (b[valid] ** 2).sum(), 1e-5)


@pytest.mark.parametrize("aerial", [False, True])
def test_generator_gives_any_number_of_emitters(aerial):
    made = scenes.generate_scene(jax.random.key(1), SHAPE, BANDS, 3, aerial)
    chex.assert_shape(made.truth.fields, (3, *SHAPE))
    np.testing.assert_allclose(made.truth.spectra.sum(1), BANDS, 1e-5)
    assert made.truth.fields.min() >= 0 and 0.5 < made.truth.fields.max() <= 1
    assert not (made.truth.fields * ~made.valid).any()


def test_a_wall_shades_what_lies_behind_it_and_a_low_roof_only_far_off():
    wall = jnp.zeros((40, 40)).at[15:25, 20:24].set(1)
    shadows = rays.trace_shadows(wall, jnp.array([20.0, 10]))
    assert shadows.wall[20, 35] == 4 and shadows.wall[2, 20] == 0 and shadows.bend[20, 30] > shadows.bend[28, 35] > 0
    # The ray that grazes a roof of half the flight height, 10 cells away, reaches that height 20 cells away.
    clearance = rays.roof_clearance(wall / 2, jnp.array([20.0, 10]), 0.0)
    assert clearance[20, 28] > 0 > clearance[20, 32]


def test_radiomapseer_splits_by_base_scene_and_reads_buildings(tmp_path):
    for folder in ("gain/DPM", "png/buildings_complete"):
        (tmp_path / folder).mkdir(parents=True)
    for city in range(20):
        Image.fromarray(np.eye(8, dtype=np.uint8) * 255).save(tmp_path / f"png/buildings_complete/{city}.png")
        for tx in range(2):
            Image.new("RGB", (8, 8), (51,) * 3).save(tmp_path / f"gain/DPM/{city}_{tx}.png")
    bases = [[e.base_scene for e in scenes.list_fields(tmp_path, split)] for split in ("train", "validation", "test")]
    assert bases[1:] == [["16", "16", "17", "17"], ["18", "18", "19", "19"]] and len(bases[0]) == 32
    read = scenes.list_fields(tmp_path)[0].read()
    np.testing.assert_allclose(read.field, 0.2 * (1 - np.eye(8)))
    assert (read.valid == (np.eye(8) == 0)).all()


def test_arm_omni_volume(tmp_path):
    folder = tmp_path / "subset/scene1/freq35/iso"
    folder.mkdir(parents=True)
    np.save(folder / "tx1_yaw0.npy", np.array([0, 135, 195, 255], np.uint8).reshape(1, 1, 2, 2))
    (entry,) = scenes.list_fields(tmp_path)
    assert entry.base_scene == "scene1" and entry.read().field.tolist() == [[0, 0], [0.5, 1]]
    assert entry.read().no_fly.tolist() == [[True, False], [False, False]]


def test_crops_of_the_built_in_tiles_hold_their_emitter():
    whole, rng = scenes.list_fields(BUILT_IN_TILES)[0].read(), np.random.default_rng(0)
    marked = whole._replace(field=np.zeros_like(whole.field))
    marked.field[whole.emitter] = 1
    assert all(scenes.crop(marked, rng).fields.sum() == 1 for _ in range(20))


@pytest.mark.parametrize(
    "name, cause", [("a.npz", "not a tile file"), ("a.png", "not a readable PNG"), ("", "neither")]
)
def test_other_files_are_refused(tmp_path, name, cause):
    (tmp_path / (name or "other")).write_text("no")
    with pytest.raises(ValueError, match=cause):
        scenes.list_fields(tmp_path / name)[0].read()


@pytest.mark.parametrize("unit", [1e-14, 1e-30, 1.0, 1e25])
def test_nmse_does_not_depend_on_the_unit_or_on_which_factor_holds_it(unit):
    fields, spectra, valid = np.random.default_rng(0).random((2, 5, 6)), np.ones((2, 3)), np.ones((5, 6), bool)
    truth = Factors(fields * unit, spectra)
    scores = [nmse(Factors(share * fields, spectra * unit), truth, valid) for share in (0.0, 0.5)]
    np.testing.assert_allclose(scores, [1, 0.25], rtol=1e-5)
