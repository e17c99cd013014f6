"""Small scenes and readings. Tests share these shapes, because each new one is a new compilation."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest

from specarto_jax.mapping.prepare import pad
from specarto_jax.scenes import AirConfig, Scene, generate_air
from specarto_jax.types import Factors, Site

ROOT = Path(__file__).parent.parent
AWKWARD = ROOT / "tests" / "logs" / "awkward"  # invented values in the layouts of real logs
SHAPE, BANDS = (32, 40), 8
OPEN = Site(np.ones(SHAPE, bool))
SPECTRA = np.array([[3.0, 2.4, 1.4, 0.6, 0.3, 0.1, 0.1, 0.1], [0.1, 0.1, 0.2, 0.5, 1.1, 2.0, 2.5, 1.5]])
SOURCES = ((8, 10), (24, 31))


def field(source, shape=SHAPE):
    rows, cols = np.indices(shape)
    return 1 - 0.2 * np.log(np.hypot(np.hypot(rows - source[0], cols - source[1]), 2))


def truth(emitters=1):
    return sum(field(source)[..., None] * spectrum for source, spectrum in zip(SOURCES[:emitters], SPECTRA))


def scene(valid=None, no_fly=None):
    factors = Factors(field(SOURCES[0])[None].astype("f"), SPECTRA[:1].astype("f"))
    return Scene(factors, OPEN.valid if valid is None else valid, ~OPEN.valid if no_fly is None else no_fly)


def readings(tensor, count=100, width=4, noise=0.005, seed=0):
    rng = np.random.default_rng(seed)
    cells = rng.integers(tensor.shape[:2], size=(count, 2))
    first = np.clip(rng.integers(-1, tensor.shape[2], size=(count, 1)) - 1, 0, tensor.shape[2] - width)
    sensed = (np.arange(tensor.shape[2]) >= first) & (np.arange(tensor.shape[2]) < first + width)
    return cells, np.where(sensed, tensor[tuple(cells.T)] + noise * rng.normal(size=sensed.shape), np.nan)


def air(seed=0, shape=SHAPE, **config):
    return jax.device_get(generate_air(jax.random.key(seed), AirConfig(**{"bands": BANDS} | config), shape))


def sweeps(tensor, count=120, noise=1.5, seed=0):
    return readings(tensor, count, tensor.shape[2], noise, seed)


def rms(difference):
    return float(np.sqrt(np.mean(np.square(difference))))


def coverage(result, tensor, where=...):
    return (np.abs(result.mean - tensor) < 1.645 * result.std)[where].mean()


def measurements(cells, values):
    return jax.device_put(pad(cells, values, ~np.isnan(values), len(cells)))


def error_db(estimate, tensor):
    return 10 * np.log10(((np.asarray(estimate) - tensor) ** 2).sum() / (tensor**2).sum() + 1e-30)


update = jax.jit(lambda method, state, measured: method.update(state, measured))


def fitted(method, measured, shape=SHAPE):
    return update(method, method.init(Site(np.ones(shape, bool)), measured.values.shape[1]), measured)


def command(*arguments):
    return [sys.executable, "-m", "specarto_jax", *map(str, arguments)]


def run(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, **options)


def real_data(name):
    """A folder of others' logs, which we may not ship."""
    if not (root := os.environ.get("SPECARTO_TEST_DATA")):
        pytest.skip(f"set SPECARTO_TEST_DATA to a folder that holds {name}/")
    return Path(root, name)


@contextmanager
def offline_page(width, height):
    sync_api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser.new_page(viewport={"width": width, "height": height}, offline=True)


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
