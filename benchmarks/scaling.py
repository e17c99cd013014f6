"""Time, memory and error of the default map up to a million readings and cells, each size in a process of its own."""

from __future__ import annotations

import argparse

import harness
import jax
import numpy as np
from processes import apart, peak_bytes

import specarto_jax as sj
from specarto_jax.mapping.canvas import values_at
from specarto_jax.scenes import AirConfig, generate_air

_NOISE_DB = 2.0
SIZES = [(1000, 1000), (10_000, 1000), (100_000, 1000), (1_000_000, 1000), (1_000_000, 316), (1_000_000, 100)]


def _job(readings: int, side: int, finest: int, seed: int) -> dict[str, float]:
    """One place, read at random cells of the finest grid and mapped on ``side`` × ``side``."""
    truth = np.asarray(generate_air(jax.random.key(seed), AirConfig(2, bands=1), (finest, finest)).dbm)
    rng = np.random.default_rng(seed)
    cells, scored = rng.integers(finest, size=(readings, 2)), rng.integers(finest, size=(50_000, 2))
    values = truth[tuple(cells.T)] + _NOISE_DB * rng.normal(size=(readings, 1))
    places, scored_places = ((each + 0.5) * side / finest - 0.5 for each in (cells, scored))
    result = sj.reconstruct(places, values, (side, side), scale="db")
    return {
        "seconds": harness.seconds(lambda: sj.reconstruct(places, values, (side, side), scale="db").mean),
        "peak_bytes": peak_bytes(),
        "rmse_db": float(np.sqrt(((values_at(result.mean, scored_places) - truth[tuple(scored.T)]) ** 2).mean())),
    }


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    sizes = [(100, 40)] if args.quick else SIZES
    for readings, side in sizes:
        results.measure(f"{readings}/{side}", apart, _job, readings, side, sizes[0][1], args.seed)


if __name__ == "__main__":
    harness.run("scaling", harness.parser(__doc__), experiment)
