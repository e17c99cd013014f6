"""A simulated drone log with the faults of a real one. As a script, it writes the example that the package ships."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyproj
from scipy.signal import lfilter

from specarto_jax.storage.files import ASSETS

HOME = 46.5, 8.0  # latitude and longitude
MAST = np.array([170.0, 110.0, 8.0])  # east and north of home, and up, in metres
_SPEED, _CLIMB, _INTERVAL, _WAIT = 6.0, 2.5, 1.0, 25.0  # metres a second; seconds
_FADING_DB, _FADING_S, _NOISE_DB, _WAVES = 2.5, 3.0, 1.5, 40
_LOCAL = pyproj.Proj(proj="aeqd", lat_0=HOME[0], lon_0=HOME[1])


def degrees(east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude."""
    return _LOCAL(east, north, inverse=True)


def _route(height: float, turned: bool) -> np.ndarray:
    """Places a second apart: a wait, a climb, six passes, the way back, a descent and a wait."""
    passes = [(east, north) for i, north in enumerate(np.linspace(0, 200, 6)) for east in (0, 300)[:: (-1) ** i]]
    passes = [(1.5 * north, east / 1.5) for east, north in passes] if turned else passes
    corners = np.array([(0, 0, 0), *((*corner, height) for corner in [*passes, (0, 0)]), (0, 0, 0)])
    steps = np.diff(corners, axis=0)
    clock = _WAIT + np.cumsum([0, *(np.hypot(*steps[:, :2].T) / _SPEED + np.abs(steps[:, 2]) / _CLIMB)])
    return np.stack([np.interp(np.arange(0, clock[-1] + _WAIT, _INTERVAL), clock, axis) for axis in corners.T], 1)


def _levels(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An upright antenna, with smooth shadowing."""
    offsets = places - MAST
    squared = (offsets**2).sum(1)
    pattern = 10 * np.log10((offsets[:, :2] ** 2).sum(1) / squared + 0.05)
    waves = np.cos(places @ rng.normal(0, 1 / 45, (3, _WAVES)) + rng.uniform(0, 2 * np.pi, _WAVES))
    return -28 - 10.5 * np.log10(squared) + pattern + 2 * np.sqrt(2 / _WAVES) * waves.sum(1)


def simulated_log(seed: int = 0, heights: tuple[float, ...] = (30.0, 60.0)) -> pd.DataFrame:
    """A flight at each height. The receiver fades, hears little on the ground, and writes 0 for no value."""
    rng = np.random.default_rng(seed)
    places = np.concatenate([_route(height, index % 2 == 1) for index, height in enumerate(heights)])
    keep = np.exp(-_INTERVAL / _FADING_S)
    fading = lfilter([_FADING_DB * np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=len(places)))
    levels = _levels(places, rng) + fading + rng.normal(0, _NOISE_DB, len(places)) - 20 * (places[:, 2] < 1)
    longitude, latitude = degrees(*(places[:, :2] + rng.normal(0, 0.3, (len(places), 2))).T)
    times = pd.Timestamp("2026-05-01 09:00") + pd.to_timedelta(_INTERVAL * np.arange(len(places)), unit="s")
    columns = {
        "time": times.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "latitude": latitude.round(6),
        "longitude": longitude.round(6),
    }
    columns["altitude_m"] = (places[:, 2] + rng.normal(0, 0.2, len(places))).round(1)
    return pd.DataFrame(columns | {"rssi_dbm": np.where(rng.random(len(places)) < 0.01, 0, levels.round(1))})


if __name__ == "__main__":
    simulated_log().to_csv(ASSETS / "example-flight.csv", index=False)
