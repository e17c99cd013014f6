"""Timed flights in lanes over one transmitter, as ``Readings`` in metres."""

import numpy as np
from scipy.signal import lfilter

import specarto_jax as sj
from specarto_jax.logs.bands import even_bands
from specarto_jax.logs.readings import Readings

COUNT = 1200
MAST = np.array([130.0, 170.0, 8.0])
FLOOR_DB = -100.0


def lanes(height=40.0, count=COUNT):
    share = np.arange(count) * 8 / count
    return np.stack([300 * np.abs(share % 2 - 1), 300 * (share // 1 + 0.5) / 8, np.full(count, height)], 1)


def free_space(points, mast=MAST):
    return -20 - 10 * np.log10(((points - mast) ** 2).sum(1))


def dipole(points, mast=MAST):
    squared = ((points - mast) ** 2).sum(1)
    return free_space(points, mast) + 10 * np.log10(((points - mast)[:, :2] ** 2).sum(1) / squared + 0.01)


def over_floor(levels):
    return 10 * np.log10(10 ** (levels / 10) + 10 ** (FLOOR_DB / 10))


def fading(count, rng, rows=8):
    keep = np.exp(-1 / rows)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=count))


def logged(points, values, times=None, logs=None):
    values = np.reshape(values, (len(points), -1))
    return Readings(
        points[:, :2],
        values,
        tuple(even_bands("430M:440M", values.shape[1])),
        False,
        "dB",
        {},
        heights=points[:, 2],
        levels_m=(float(np.median(points[:, 2])),),
        above_ground=True,
        times=np.arange(len(points)) / 2 if times is None else times,
        logs=np.zeros(len(points), int) if logs is None else logs,
    )


def mapped(points, values, times=None, logs=None, **options):
    settings = {"extent": (-10, -10, 310, 310), "cell_m": 12, "validate": False} | options
    return sj.map_readings(logged(points, values, times, logs), **settings)


def miss_m(emitter, mast=MAST):
    return np.hypot(emitter["x_m"] - mast[0], emitter["y_m"] - mast[1])
