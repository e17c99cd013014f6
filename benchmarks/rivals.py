"""The default method against kriging: one emitter, several emitters in dBm, and measured flights (--flights)."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
from accuracy import error, readings_of

import specarto_jax as sj
from specarto_jax.adaptive import AdaptiveTD
from specarto_jax.adaptive.separation import separate
from specarto_jax.mapping.canvas import values_at
from specarto_jax.numerics.grids import enlarge
from specarto_jax.scenes import Scene, list_fields, random_spectrum

SETTINGS = ((100, 2), (100, 6), (200, 6))


@jax.jit
def kriged_field_error(scene: Scene, readings: sj.Measurements) -> jax.Array:
    """The strongest use of kriging on one emitter: one kriged field times one fitted spectrum."""
    found = separate(readings, scene.valid.size**0.5, False, 1)
    evidence = AdaptiveTD().evidence(scene.site, found, readings, 0)
    field = evidence.centre + evidence.spread * enlarge(evidence.grids.experts[:1], scene.valid.shape)
    return sj.nmse(sj.Factors(jnp.maximum(field, 0), jnp.exp(found.log_spectra)), scene.truth, scene.valid)


def _tiles(args: argparse.Namespace) -> list[list[Any]]:
    """The emitters of each tile in the tile files among ``--data``."""
    tiles: dict[tuple[Path, str], list[Any]] = {}
    for path in args.data:
        for entry in list_fields(path) if path.suffix == ".npz" else ():
            tiles.setdefault((path, entry.base_scene), []).append(entry)
    return list(tiles.values())[: args.scenes]


def several_emitters(args: argparse.Namespace, method: sj.Reconstructor) -> list[float]:
    """Mean square error in dB²: two to four emitters of about 10 dBm over a −100 dBm floor, read with 1 dB of noise."""
    errors = []
    for index, entries in enumerate(_tiles(args)):
        rng, maps = np.random.default_rng([args.seed, index]), [entry.read() for entry in entries[: 2 + index % 3]]
        spectra = [np.asarray(random_spectrum(harness.key(args, 12, index, r))) for r in range(len(maps))]
        # A tile's grey level spans −125 to −60 dB of path gain.
        powers = [10 ** (6.5 * found.field[:100, :100, None] - 11.5) * phi for found, phi in zip(maps, spectra)]
        truth, valid = 10 * np.log10(sum(powers) + 1e-10), maps[0].valid[:100, :100]
        cells = rng.permutation(np.argwhere(valid))[:100]
        offset = np.arange(30) - np.clip(rng.integers(-3, 27, (100, 1)), 0, 24)
        values = np.where((offset >= 0) & (offset < 6), truth[tuple(cells.T)] + rng.normal(size=offset.shape), np.nan)
        errors.append(
            ((sj.reconstruct(cells, values, valid.shape, valid, "db", method).mean - truth)[valid] ** 2).mean()
        )
    return errors


def measured_flights(args: argparse.Namespace, method: sj.Reconstructor) -> list[float]:
    """Mean square error in dB² of the rest of each flight, given 200 of its readings."""
    errors = []
    for index, path in enumerate(sorted(args.flights.glob("*.csv"))):
        flight = sj.read(path)
        cells = (flight.places - flight.places.min(0)) * 99 / np.ptp(flight.places, axis=0).max()
        given, rest = np.split(np.random.default_rng([args.seed, index]).permutation(len(cells)), [200])
        result = sj.reconstruct(cells[given], flight.values[given], (100, 100), scale="db", method=method)
        errors.append(np.nanmean((values_at(result.mean, cells[rest]) - flight.values[rest]) ** 2))
    return errors


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    names = ("kriging", "odu-td") if args.quick else ("kriging", "adaptive-td", "odu-td")
    methods = {name: sj.get_method(name) for name in names} | harness.added_methods(args)

    def one_emitter(score: Any, scenes: list[Scene], setting: tuple[int, int]) -> list[jax.Array]:
        return [score(s, readings_of(harness.key(args, 1, i), s, *setting)) for i, s in enumerate(scenes)]

    scores = {name: kriged_field_error if name == "kriging" else partial(error, m) for name, m in methods.items()}
    for kind, scenes in harness.scenes(args).items():
        for setting in SETTINGS[:1] if args.quick else SETTINGS:
            for name, score in scores.items():
                results.measure(
                    "nmse/{}, {} × {} bands/{}".format(kind, *setting, name), one_emitter, score, scenes, setting
                )
    for name, method in methods.items():
        if _tiles(args):
            results.measure(f"rmse/2 to 4 emitters in dBm, 100 × 6 bands/{name}", several_emitters, args, method)
        if args.flights:
            results.measure(f"rmse/measured flights, 200 readings/{name}", measured_flights, args, method)


if __name__ == "__main__":
    options = harness.parser(__doc__)
    options.add_argument("--flights", type=Path, help="a folder of CSV tables with x, y and power")
    harness.run("rivals", options, experiment)
