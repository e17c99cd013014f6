"""``specarto map`` compiles once for all its runs, and says so."""

import os

import numpy as np
import pytest
import xarray
from helpers import run

pytestmark = pytest.mark.slow


def mapped(folder, cache, seed):
    """With so little noise that no log needs the network, which would be a step more to compile."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, (200 + 90 * seed, 200), (80 + 20 * seed, 2))
    power = -30 - 25 * np.log10(10 + np.hypot(*(places - 90).T)) + rng.normal(0, 0.2, len(places))
    np.savetxt(folder / "log.csv", np.c_[places, power], "%.2f", ",", header="x_m,y_m,power_dbm", comments="")
    done = run("map", "log.csv", cwd=folder, env=os.environ | {"SPECARTO_CACHE_DIR": str(cache)})
    assert done.returncode == 0, done.stderr
    return done.stderr, xarray.load_dataset(folder / "out/map.nc", engine="h5netcdf").power


def test_a_log_of_another_shape_compiles_nothing_and_is_mapped_as_without_a_cache(tmp_path):
    progress, _ = mapped(tmp_path, tmp_path / "cache", 0)
    assert all(word in progress for word in ("mapping", "compiling", "cross-validating", "writing"))
    progress, from_kept = mapped(tmp_path, tmp_path / "cache", 1)
    assert "compiling" not in progress
    progress, afresh = mapped(tmp_path, tmp_path / "log.csv" / "cache", 1)
    assert progress.count("cannot be written") == 1
    np.testing.assert_array_equal(from_kept, afresh)
