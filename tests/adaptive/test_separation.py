import jax
import numpy as np
import pytest
from helpers import measurements, readings
from scipy.ndimage import gaussian_filter

from specarto_jax.adaptive.separation import separate
from specarto_jax.numerics.staging import stage_by_stage
from specarto_jax.scenes.spectra import random_spectrum


def wide_signals(seed, count=3):
    rng = np.random.default_rng(seed)
    shadows = gaussian_filter(rng.normal(size=(count, 40, 40)), (0, 5, 5))
    spectra = np.array([random_spectrum(key, 32) for key in jax.random.split(jax.random.key(seed), count)])
    return 10 * np.log10(1 + np.einsum("rij,rk->ijk", 10 ** (3 + 0.8 * shadows / shadows.std()), spectra))


@pytest.mark.slow
def test_wide_signals_read_through_narrow_windows_are_explained_down_to_the_noise():
    """A fit that stalls, stops early or joins the wrong lobes takes what it has missed for noise."""
    scenes = [measurements(*readings(wide_signals(seed), 128, width=8, noise=1.0, seed=seed)) for seed in range(8)]
    with stage_by_stage():
        noises = np.sqrt([separate(scene, 40.0, True).noise for scene in scenes])
    assert noises.min() > 0.85 and noises.max() < 1.12
